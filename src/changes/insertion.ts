/** One attempt at placing and writing new rows, under the lock. */
import { cycle, locate, notBuilt, notFound, scopeMismatch, TreeError } from '../errors.js';
import type { Patience } from '../lock/waiting.js';
import { bare } from '../plan/draft.js';
import { indexBytesOf } from '../plan/survey.js';
import { chunks, groupBy } from '../store/lists.js';
import { assertWithinLimits, childOf, idAt, type Node, type Place, spanOf, topOf, treeInfoAt } from '../store/place.js';
import type { Reader } from '../store/reader.js';
import { type Row, valueKey } from '../store/values.js';
import type { Change } from './change.js';
import { hasRules, rowAt, type Transition, watchesMoves } from './rules.js';
import { indexIn, type Slot } from './siblings.js';
import { findSlot, type Target } from './slot.js';

const BATCH_SIZE = 10_000;

export interface InsertRequest {
  /** Rows of the plugin's own, each with an `_id`. They are given their parent and `treeInfo`. */
  readonly rows: readonly Row[];
  readonly options: Row;
  /** Where the first row goes, if not last under its parent. All other rows must then be its descendants. */
  readonly target?: Target;
  /** Runs under the lock, and may refuse the insert. */
  readonly precondition?: (reader: Reader) => Promise<void>;
  /** A row's place in the caller's input. */
  readonly describe?: (index: number) => string;
  /** Whether the caller named only the first row, as with a copy. */
  readonly namesOnlyFirst?: boolean;
  /** Tree calls need a built tree. Plain inserts store the parent id alone in one that is not. */
  readonly needsBuiltTree?: boolean;
  readonly patience?: Patience;
  /** Writes the one row in some other way than an insert. */
  readonly send?: (row: Row) => Promise<void>;
}

/** Indexes of rows: by their parent's index, and by tree and parent for rows whose parent is not among them. */
function relate(change: Change, rows: readonly Row[]) {
  const { layout } = change.store;
  const indexOf = new Map<string, number>();
  for (const [index, row] of rows.entries()) {
    const key = valueKey(row._id);
    if (!indexOf.has(key)) indexOf.set(key, index);
  }
  const children: number[][] = [];
  const tops: number[] = [];
  for (const [index, row] of rows.entries()) {
    const parent = indexOf.get(valueKey(layout.parentIdOf(row)));
    if (parent === undefined) tops.push(index);
    else if (!children[parent]?.push(index)) children[parent] = [index];
  }
  return { children, tops };
}

export class Insertion {
  /** In the rows' order. A row of an unbuilt tree has no place. */
  private readonly places: (Place | undefined)[] = [];
  private readonly unbuilt = new Set<string>();
  private readonly children: number[][];
  private readonly tops: number[];
  readonly transitions: Transition[] = [];

  constructor(
    private readonly change: Change,
    private readonly request: InsertRequest,
  ) {
    ({ children: this.children, tops: this.tops } = relate(change, request.rows));
  }

  private row(index: number): Row {
    return this.request.rows[index] as Row;
  }

  private fail(index: number, error: unknown): never {
    const { describe } = this.request;
    throw describe ? locate(error, describe(index)) : error;
  }

  async run(): Promise<void> {
    const { change, request } = this;
    const { layout } = change.store;
    const { rows, target } = request;
    for (const tree of layout.treesOf(rows)) {
      const bareRow = await change.reader.findUnbuilt([tree]);
      if (bareRow && (target || request.needsBuiltTree)) throw notBuilt([bareRow._id]);
      if (bareRow) this.unbuilt.add(tree.key);
    }
    await request.precondition?.(change.reader);
    if (target) await this.placeAtTarget(target);
    else await this.append();

    const stray = rows.findIndex((row, index) => !this.places[index] && !this.unbuilt.has(layout.treeOf(row).key));
    if (stray >= 0) this.failStray(stray);
    const order = await this.noteForUndo();
    try {
      await change.commit({
        size: rows.length,
        indexBytes: this.places.reduce((sum, place) => sum + indexBytesOf(place?.sortKey ?? ''), 0),
        transitions: this.transitions,
        write: (stamp) => this.write(order, stamp),
      });
    } catch (error) {
      const id = error instanceof TreeError ? valueKey(error.ids[0]) : undefined;
      const index = id === undefined ? -1 : rows.findIndex((row) => valueKey(row._id) === id);
      if (index < 0) throw error;
      this.fail(index, error);
    }
  }

  /** A row that no walk from a stored parent reached. */
  private failStray(index: number): never {
    const { layout } = this.change.store;
    const [row, parentId] = [this.row(index), layout.parentIdOf(this.row(index))];
    const parent = this.request.rows.find((other) => valueKey(other._id) === valueKey(parentId)) as Row;
    const isApart = layout.treeOf(parent).key !== layout.treeOf(row).key;
    this.fail(index, isApart ? scopeMismatch(row._id, parentId) : cycle(row._id, parentId));
  }

  private async placeAtTarget(target: Target): Promise<void> {
    const { reader, draft, store, rules } = this.change;
    const subject = { row: this.row(0), tree: store.layout.treeOf(this.row(0)) };
    const slot = (await findSlot(reader, draft, subject, target)) as Slot;
    this.hang([0], slot.parent, slot.position, watchesMoves(rules) ? await indexIn(reader, slot) : 0);
  }

  private async append(): Promise<void> {
    const { reader, store, rules } = this.change;
    const { layout } = store;
    const parentIdOf = (index: number) => layout.parentIdOf(this.row(index));
    const treeOf = (index: number) => layout.treeOf(this.row(index));
    const tops = this.tops.filter((index) => !this.unbuilt.has(treeOf(index).key));
    const families = [...groupBy(tops, (index) => `${treeOf(index).key} ${valueKey(parentIdOf(index))}`).values()];
    const stored = await reader.byIds(
      families.map(([first]) => parentIdOf(first as number)).filter((id) => id !== null),
    );

    for (const family of families) {
      const first = family[0] as number;
      const [tree, parentId] = [treeOf(first), parentIdOf(first)];
      const parentRow = stored.get(valueKey(parentId));
      if (parentId !== null && !parentRow) this.fail(first, notFound('parent', parentId));
      if (parentRow && layout.treeOf(parentRow).key !== tree.key)
        this.fail(first, scopeMismatch(this.row(first)._id, parentId));
      const parent = parentRow ? layout.nodeOf(parentRow) : topOf(tree);
      const position = (await reader.lastPosition(parent)) + 1n;
      const index = watchesMoves(rules)
        ? (parentRow?.treeInfo.childCount ?? (await reader.countBefore(parent, position)))
        : 0;
      this.hang(family, parent, position, index);
    }
  }

  /** Places rows side by side under a stored parent, and their descendants under them. */
  private hang(family: readonly number[], parent: Place | Node, position: bigint, index: number): void {
    const { draft } = this.change;
    draft.count(parent, family.length);
    draft.add({
      kind: 'inserted',
      tree: parent.tree,
      span: spanOf(bare(parent), position, position + BigInt(family.length - 1)),
    });
    const placed = [...family];
    for (const [offset, row] of family.entries())
      this.place(row, parent, rowAt(parent), position + BigInt(offset), index + offset);
    for (const above of placed) {
      for (const [offset, row] of (this.children[above] ?? []).entries()) {
        this.place(row, this.places[above] as Place, this.row(above), BigInt(offset + 1), offset);
        placed.push(row);
      }
    }
  }

  private place(at: number, parent: Place, parentRow: Row | null, position: bigint, index: number): void {
    const { store, rules } = this.change;
    const row = this.row(at);
    const place = childOf(parent, row._id, position);
    try {
      if (store.layout.isScoped && store.layout.treeOf(row).key !== parent.tree.key)
        throw scopeMismatch(row._id, idAt(parent));
      assertWithinLimits(place, store.maxDepth);
    } catch (error) {
      this.fail(at, error);
    }
    this.places[at] = place;
    if (!hasRules(rules)) return;
    const child = { ...row, [store.layout.parentField]: idAt(parent) };
    const isNamed = at === 0 || !this.request.namesOnlyFirst;
    const move = isNamed ? { row: child, from: null, to: { parentId: idAt(parent), index } } : undefined;
    this.transitions.push({ nesting: { parent: parentRow, child }, move });
  }

  /** Adds what a successor needs to take the rows back, and returns the rows to write. */
  private async noteForUndo(): Promise<number[]> {
    const { draft, hold, reader, store } = this.change;
    const order = [...this.request.rows.keys()];
    if (hold.isTransaction) return order;
    const unplaced = this.request.rows.filter((_, index) => !this.places[index]);
    // Rows without a stamp are taken back by id, which must not hit a node that was there before. If there is one, the
    // insert is bound to fail, and sending just that row gets the server's own error.
    const taken = await reader.byIds(unplaced.map((row) => row._id));
    const last = order.length - 1;
    const lastId = valueKey(this.row(last)._id);
    const isBoundToFail = taken.size > 0 || this.request.rows.findIndex((row) => valueKey(row._id) === lastId) < last;
    // An id that is there already, or comes twice, would bear witness to a write that was never made.
    draft.add({
      kind: 'witness',
      id: this.row(last)._id,
      expect: isBoundToFail ? 'never' : this.places[last] ? 'stamped' : 'present',
    });
    if (taken.size > 0) return [this.request.rows.findIndex((row) => taken.has(valueKey(row._id)))];
    for (const rows of groupBy(unplaced, (row) => store.layout.treeOf(row).key).values()) {
      const ids = rows.map((row) => row._id);
      draft.addForIds('inserted', store.layout.treeOf(rows[0] as Row), ids);
    }
    return order;
  }

  private async write(order: readonly number[], stamp: number): Promise<void> {
    const { change, request } = this;
    const { nodes, layout } = change.store;
    const options = change.writeOptions(request.options);
    for (const batch of chunks(order, BATCH_SIZE)) {
      const rows = batch.map((index) => {
        const [row, place] = [this.row(index), this.places[index]];
        row[layout.parentField] = place ? (place.ids.at(-2) ?? null) : layout.parentIdOf(row);
        if (place) row.treeInfo = treeInfoAt(place, this.children[index]?.length ?? 0, stamp);
        return row;
      });
      await change.hold.check();
      try {
        if (request.send) await request.send(rows[0] as Row);
        else if (request.rows.length === 1 && !request.describe) await nodes.insertOne(rows[0] as Row, options);
        else await nodes.insertMany(rows, { ...options, ordered: true });
      } catch (error) {
        const [refused] = (error as Row).writeErrors ?? [];
        if (!refused) throw error;
        refused.err.index = batch[refused.index];
        this.fail(refused.index, error);
      }
    }
  }
}
