/** A cache in front of the load: what this process's latest appends left. It holds until anything else has had the tree. */

import type { Lock } from '../lock/lock.js';
import type { DraftNode } from '../plan/draft-node.js';
import type { Operation } from '../plan/operations.js';
import type { Plan } from '../plan/plan.js';
import type { Slice } from '../plan/slice.js';
import type { Row } from '../store/place.js';
import type { Appends } from '../store/store.js';
import { valueKey, withPaths } from '../store/values.js';
import { canWriteInOne, isPlainAppend } from '../write/in-transaction.js';
import type { Written } from '../write/own-writes.js';

const MOST_PARENTS = 1000;

function knownEnds({ store, trees }: Lock, previousStamp: number | undefined): Appends['ends'] | undefined {
  const { appends } = store.memory;
  const holds = trees.length === 1 && appends?.tree.key === trees[0]?.key && appends?.stamp === previousStamp;
  return holds ? appends?.ends : undefined;
}

/** Appends reuse what this process read before, if their write can confirm it and be aborted when that is out of date. */
export function assumeBuilt(lock: Lock, slice: Slice, operations: readonly Operation[], ids: readonly unknown[]): void {
  const [tree] = lock.trees;
  const isSafe = canWriteInOne(lock) && operations.every(isPlainAppend);
  if (!tree || !isSafe || !lock.store.builtTrees.has(tree.key)) return;
  slice.isAssumed = true;
  slice.strays.set(tree.key, null);
  const ends = knownEnds(lock, lock.previousStamp);
  slice.add(ids.flatMap<Row>((id) => ends?.get(valueKey(id))?.row ?? []));
}

export function recallEnds(lock: Lock, slice: Slice, ids: readonly unknown[]): void {
  const ends = knownEnds(lock, lock.previousStamp);
  for (const key of ends ? ids.map(valueKey) : []) {
    const { row, last, lastId } = ends?.get(key) ?? {};
    // The tree's record knows nothing of raw writes.
    if (!row || last === undefined || slice.rows.get(key)?.treeInfo?.stamp !== row.treeInfo?.stamp) continue;
    const { read, positions, ids: childIds } = slice.familyOf(lock.store.layout.nodeOf(row));
    read.push({ first: last, last: undefined });
    positions.add(last);
    if (lastId !== undefined) childIds.set(last, lastId);
  }
}

export function rememberAppends(lock: Lock, { draft, effects }: Plan, { stamp, rowNow }: Written): void {
  const { store, trees } = lock;
  const [tree] = trees;
  const areAppends = effects.every(({ operation }) => isPlainAppend(operation));
  if (!tree || trees.length > 1 || !lock.can.retry || !areAppends) return;
  const known = knownEnds(lock, draft.settings.previousStamp);
  const ends = known && known.size < MOST_PARENTS ? known : new Map();
  const scope = withPaths({}, store.layout.scopeOf(tree));
  const nodes = new Set<DraftNode | undefined>();
  for (const { writes } of effects)
    for (const write of writes) if ('node' in write) nodes.add(write.node?.parent).add(write.node);
  for (const node of nodes) {
    // The top has no row that could tell of a raw write.
    if (!node?.row) continue;
    const row = { _id: node.id, treeInfo: rowNow(node.row, node).treeInfo, ...scope };
    const last = node.children?.at(-1);
    ends.set(valueKey(node.id), { row, last: last?.position, lastId: last && 'id' in last ? last.id : undefined });
  }
  store.memory.appends = { tree, stamp, ends };
}
