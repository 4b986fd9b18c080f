/**
 * The part of the stored trees that a plan knows. Asking for more gives no answer yet, and notes a want; the plan goes
 * on with a guess, so that one pass finds the wants of all its operations, and is made again once they are loaded.
 */

import { damaged } from '../../errors.js';
import type { Filter, Pipeline, ReadOptions } from '../store/driver.js';
import { getOrAdd } from '../store/lists.js';
import { idAt, type Place, placeKey, type Row, type Span, spanHolds, type Tree } from '../store/place.js';
import type { Reader } from '../store/reader.js';
import { valueKey } from '../store/values.js';
import type { Interval } from './draft-node.js';
import type { Hiding, Operation } from './operations.js';

/** What is known of one parent's stored children, beyond those whose rows are loaded. */
class KnownChildren {
  /** Every position that is taken within these is in `positions`. */
  readonly read: Interval[] = [];
  readonly positions = new Set<bigint>();
  /** With a history, the id at each position that has been read. */
  readonly ids = new Map<bigint, unknown>();
  /** How many children there are in an interval, by `intervalKey`. */
  readonly counts = new Map<string, number>();
}

/** A larger span is measured by a query of its own, once it is certain to be written. */
export const MOST_MEASURED = 1000;

export const intervalKey = ({ first, last }: Interval) => `${first}-${last}`;

export const visibilityKey = ({ key }: Hiding, id: unknown) => `visibility ${key} ${valueKey(id)}`;

export interface SiblingsWant extends Interval {
  readonly kind: 'siblings';
  readonly parent: Place;
  readonly childCount: number | undefined;
  /** The first or the last positions in the interval, their number, or the rows of all the parent's children. */
  readonly need: 'first' | 'last' | 'count' | 'rows';
  readonly limit?: number;
  readonly skip?: number;
}

export type Query =
  | { filter: Filter; options?: ReadOptions }
  | { pipeline: Pipeline; options?: ReadOptions }
  | { compute(reader: Reader): Promise<unknown> };

export type Want =
  | { readonly kind: 'row'; readonly id: unknown }
  | { readonly kind: 'visibility'; readonly id: unknown; readonly hiding: Hiding }
  | { readonly kind: 'stray'; readonly tree: Tree }
  | { readonly kind: 'size'; readonly span: Span }
  | { readonly kind: 'query'; readonly name: string; readonly query: Query }
  | SiblingsWant;

export class Slice {
  /** By `valueKey` of the id; null for one that does not exist. */
  readonly rows = new Map<string, Row | null>();
  readonly matches = new Map<Operation, Row[]>();
  /** By tree, a row without `treeInfo`; null for a tree that is built. */
  readonly strays = new Map<string, Row | null>();
  /** By `visibilityKey`, whether a row is hidden. */
  readonly hidden = new Map<string, boolean>();
  readonly answers = new Map<string, unknown[]>();
  readonly families = new Map<string, KnownChildren>();
  /** The spans whose nodes have been counted, up to `MOST_MEASURED`, along with all else that a write must know of them. */
  readonly measured: { readonly span: Span; readonly totals: { readonly count: number } }[] = [];
  readonly wants = new Map<string, Want>();
  /** The wants that loading has not satisfied, as the stored places contradict each other. */
  readonly unmet = new Set<string>();
  /** Some of this is remembered and not read, so the write must confirm it. */
  isAssumed = false;

  add(rows: Iterable<Row>): void {
    for (const row of rows) {
      const key = valueKey(row._id);
      if (!this.rows.get(key)) this.rows.set(key, row);
    }
  }

  familyOf(parent: Place): KnownChildren {
    return getOrAdd(this.families, placeKey(parent), () => new KnownChildren());
  }

  row(id: unknown): Row | undefined {
    const key = valueKey(id);
    if (!this.rows.has(key)) this.want(`row ${key}`, { kind: 'row', id });
    return this.rows.get(key) ?? undefined;
  }

  isHidden(hiding: Hiding, id: unknown): boolean {
    const key = visibilityKey(hiding, id);
    if (!this.hidden.has(key)) this.want(key, { kind: 'visibility', id, hiding });
    return this.hidden.get(key) ?? false;
  }

  strayIn(tree: Tree): Row | undefined {
    if (!this.strays.has(tree.key)) this.want(`stray ${tree.key}`, { kind: 'stray', tree });
    return this.strays.get(tree.key) ?? undefined;
  }

  sizeOf(span: Span): number | undefined {
    const known = this.measured.find(
      (each) => each.span.until === span.until && spanHolds(each.span, { ...span.parent, sortKey: span.from }),
    );
    if (!known) this.want(`size ${placeKey(span.parent)} ${span.from} ${span.until}`, { kind: 'size', span });
    return known?.totals.count;
  }

  /** Any other query, under a name that stands for it. The rows that a filter finds join the slice. */
  ask<Result = Row>(name: string, query: Query): Result[] {
    if (!this.answers.has(name)) this.want(`query ${name}`, { kind: 'query', name, query });
    return (this.answers.get(name) ?? []) as Result[];
  }

  wantSiblings(want: Omit<SiblingsWant, 'kind'>): void {
    this.want(`${want.need} ${placeKey(want.parent)} ${intervalKey(want)}`, { kind: 'siblings', ...want });
  }

  private want(key: string, want: Want): void {
    if (this.unmet.has(key)) throw damaged(want.kind === 'siblings' ? [idAt(want.parent)] : []);
    if (!this.wants.has(key)) this.wants.set(key, want);
  }
}
