import { keysAt, nearestDouble, positionsOfKey } from '../../keys/keys.js';
import { isSortKey, positionsOf } from '../../keys/sort-key.js';
import type { Row, StoredTreeInfo, TreeInfo } from '../store/place.js';
import { isPlainObject, sameValue } from '../store/values.js';

const MESSAGES = {
  'missing-tree-info': 'The node has no treeInfo. Run rebuildTree().',
  'missing-parent': "The node's parent does not exist. Restore it, or run rebuildTree({ orphans: 'makeRoots' }).",
  cycle: "The node is its own ancestor. Correct a parent id, or run rebuildTree({ orphans: 'makeRoots' }).",
  'parent-in-other-scope':
    "The node's parent is in another tree. Correct one, or run rebuildTree({ orphans: 'makeRoots' }).",
  'duplicate-key': 'Another node has the same key. Run rebuildTree().',
  'wrong-key': "nv, dv, snv and sdv do not fit the node's place. Run rebuildTree().",
  'wrong-path': "treeInfo.path is not the node's ancestors. Run rebuildTree().",
  'wrong-depth': 'treeInfo.depth is not the number of ancestors. Run rebuildTree().',
  'wrong-sort-key': "treeInfo.sortKey does not fit the node's place. Run rebuildTree().",
  'wrong-nv-div-dv': 'treeInfo.nvDivDv is not nv/dv. Run rebuildTree().',
  'wrong-child-count': 'treeInfo.childCount is not the number of children. Run rebuildTree().',
};

export type ProblemKind = keyof typeof MESSAGES;

/** One thing that is wrong with one node. */
export interface TreeProblem<Id = unknown> {
  /** What is wrong. */
  kind: ProblemKind;
  /** The node's `_id`. */
  id: Id;
  /** What is wrong and what to do about it, for people. */
  message: string;
}

/** A report lists no more than this, so that checking a large collection that was never built takes little memory. */
export const MAX_PROBLEMS = 100_000;

export function problem(kind: ProblemKind, id: unknown): TreeProblem {
  return { kind, id, message: MESSAGES[kind] };
}

export function hasTreeInfo(row: Row): row is Row & { treeInfo: StoredTreeInfo } {
  return isPlainObject(row.treeInfo) && Object.keys(row.treeInfo).length > 0;
}

const TERMS = ['nv', 'dv', 'snv', 'sdv'] as const;

/** How a stored `treeInfo` differs from the right one. */
export function differences(stored: Partial<TreeInfo>, right: TreeInfo): ProblemKind[] {
  const { path } = stored;
  const hasPath =
    Array.isArray(path) && path.length === right.depth && right.path.every((id, i) => sameValue(id, path[i]));
  const kinds: ProblemKind[] = [];
  if (TERMS.some((term) => stored[term] !== right[term])) kinds.push('wrong-key');
  if (!hasPath) kinds.push('wrong-path');
  if (stored.depth !== right.depth) kinds.push('wrong-depth');
  if (stored.sortKey !== right.sortKey) kinds.push('wrong-sort-key');
  if (stored.nvDivDv !== right.nvDivDv) kinds.push('wrong-nv-div-dv');
  if (stored.childCount !== right.childCount) kinds.push('wrong-child-count');
  return kinds;
}

/** The place that a possibly damaged `treeInfo` most likely stood for. It is stored three ways, which vote. */
export function survivingPositions(stored: Partial<TreeInfo> | undefined): bigint[] | undefined {
  const bySortKey = isSortKey(stored?.sortKey) ? positionsOf(stored.sortKey) : undefined;
  if (bySortKey) {
    const { nv, dv } = keysAt(bySortKey);
    if (stored?.nvDivDv === nearestDouble(nv, dv)) return bySortKey;
  }
  const [nv, dv] = [stored?.nv, stored?.dv].map((term) => (/^\d+$/.test(`${term}`) ? BigInt(`${term}`) : 0n));
  const byKey = positionsOfKey(nv as bigint, dv as bigint);
  return byKey && (!bySortKey || `${keysAt(byKey).snv}` === `${stored?.snv}`) ? byKey : bySortKey;
}
