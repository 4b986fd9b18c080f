import { TreeError } from '../../errors.js';
import { assertTermFits, type Keys, keysAt, MAX_TERM_DIGITS, nearestDouble } from '../../keys/keys.js';
import { childSortKey, lastPosition, parentSortKey, positionsOf } from '../../keys/sort-key.js';
import { storeKeys, type TreeKeys } from '../../keys/stored.js';
import { compareStrings } from './lists.js';
import type { Fields } from './values.js';

export const SORT_KEY = 'treeInfo.sortKey';
export const PATH = 'treeInfo.path';
export const DEPTH = 'treeInfo.depth';
export const CHILD_COUNT = 'treeInfo.childCount';
export const STAMP = 'treeInfo.stamp';

/** Where a node is. The plugin writes it; applications read it. */
export interface TreeInfo<Id = unknown> extends TreeKeys {
  /** The ancestors' ids, root first. */
  path: Id[];
  /** 0 for a root. */
  depth: number;
  /** `nv/dv` as the nearest double. Sorting by it is exact; filtering by it is not. */
  nvDivDv: number;
  /** A string whose byte order is the tree's order, and a prefix of every descendant's. */
  sortKey: string;
  /** The number of children. */
  childCount: number;
}

export type StoredTreeInfo = TreeInfo & { stamp: number };

/** A node as the driver reads and writes it. In a tree that is not built it has no `treeInfo`. */
export interface Row extends Fields {
  _id?: unknown;
  treeInfo?: StoredTreeInfo;
}

/** One independent tree of a collection: the values of its scope fields, and a string that stands for them. */
export interface Tree {
  readonly key: string;
  readonly values: readonly unknown[];
}

/** A spot in a tree. `ids` lead from the root to the node itself; the imaginary top has none. */
export interface Place {
  readonly tree: Tree;
  readonly ids: readonly unknown[];
  readonly sortKey: string;
}

/** A stored node of a built tree. */
export interface Node extends Place {
  readonly id: unknown;
  readonly childCount: number;
  readonly row: Row;
}

/** Neighbouring children of one parent with their subtrees: the sort keys from `from` up to, but without, `until`. */
export interface Span {
  readonly parent: Place;
  readonly from: string;
  readonly until: string;
}

export function topOf(tree: Tree): Place {
  return { tree, ids: [], sortKey: '' };
}

/** The id of the node at a place, which is null for the top. */
export function idAt(place: Place): unknown {
  return place.ids.at(-1) ?? null;
}

export function placeKey({ tree, sortKey }: Pick<Place, 'tree' | 'sortKey'>): string {
  return `${tree.key}/${sortKey}`;
}

export function parentOf(place: Place): Place {
  return { tree: place.tree, ids: place.ids.slice(0, -1), sortKey: parentSortKey(place.sortKey) };
}

export function childOf(parent: Place, id: unknown, position: bigint): Place {
  return { tree: parent.tree, ids: [...parent.ids, id], sortKey: childSortKey(parent.sortKey, position) };
}

export function spanOf(parent: Place, first: bigint, last: bigint): Span {
  return { parent, from: childSortKey(parent.sortKey, first), until: childSortKey(parent.sortKey, last + 1n) };
}

export function subtreeOf(place: Place): Span {
  const position = lastPosition(place.sortKey);
  return spanOf(parentOf(place), position, position);
}

export function spanHolds(span: Span, place: Place): boolean {
  return span.parent.tree.key === place.tree.key && span.from <= place.sortKey && place.sortKey < span.until;
}

export function keysOf(place: Pick<Place, 'sortKey'>): Keys {
  return keysAt(positionsOf(place.sortKey));
}

export function inTreeOrder<T extends Place>(places: readonly T[]): T[] {
  return places.toSorted((a, b) => compareStrings(a.tree.key, b.tree.key) || compareStrings(a.sortKey, b.sortKey));
}

export function treeInfoAt(place: Place, childCount: number, stamp: number, keys = keysOf(place)): StoredTreeInfo {
  const { nv, dv, snv, sdv } = storeKeys(keys);
  const path = place.ids.slice(0, -1);
  const nvDivDv = nearestDouble(keys.nv, keys.dv);
  return { path, depth: path.length, nv, dv, snv, sdv, nvDivDv, sortKey: place.sortKey, childCount, stamp };
}

export function tooDeep(id: unknown, maxDepth: number): TreeError {
  return new TreeError(
    'TREE_LIMIT',
    `Node ${id} would lie below the ${maxDepth} levels allowed. Choose a shallower place, or raise the maxDepth option.`,
    [id],
  );
}

export function assertWithinLimits(place: Place, maxDepth: number): void {
  if (place.ids.length > maxDepth) throw tooDeep(idAt(place), maxDepth);
  // No term has more digits than the sort key has characters.
  if (place.sortKey.length > MAX_TERM_DIGITS) assertTermFits(keysOf(place).snv, [idAt(place)]);
}
