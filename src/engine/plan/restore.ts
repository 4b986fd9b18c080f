/** Puts an item of the trash back, as an insert of its rows. */

import { TreeError } from '../../errors.js';
import type { Row } from '../store/place.js';
import type { Reader } from '../store/reader.js';
import { headsOfTops, itemOf, meeting, readNodes, type TrashHead } from '../store/trash.js';
import type { Draft } from './draft.js';
import { INSERT } from './implied.js';
import { planInsert } from './insert.js';
import type { Effect, RestoreOperation, Target } from './operations.js';
import { lastUnder } from './targets.js';

export function notInTrash(id: unknown): TreeError {
  return new TreeError('TREE_NODE_NOT_FOUND', `The trash has no item ${id}. Take the id from getTrash().`, [id]);
}

/** Where the item goes. Its old parent matters only if the caller has named no other place. */
function targetFor(
  draft: Draft,
  { id, target, likelyTree }: RestoreOperation,
  { from }: TrashHead,
  effect: Effect,
): Target {
  if (target && (!('parentId' in target) || target.parentId !== undefined)) return target;
  const { parentId, afterId } = from;
  const { hiding } = effect.operation;
  const [row] = [parentId, afterId].map((each) => each !== null && draft.slice.row(each));
  const parent = parentId === null ? draft.top(likelyTree) : row && draft.find(parentId);
  if (
    !parent ||
    parent.stored?.tree.key !== likelyTree.key ||
    (row && hiding && draft.slice.isHidden(hiding, parentId))
  ) {
    const message = `The old parent of ${id} is gone. Restore ${parentId} first, or pass a target such as { parent }.`;
    throw new TreeError('TREE_CONFLICT', message, [id, parentId]);
  }
  if (target) return target;
  if (afterId === null) return { kind: 'index', index: 0, parentId };
  return draft.find(afterId)?.parent === parent ? { kind: 'after', id: afterId } : lastUnder(parentId);
}

export function planRestore(draft: Draft, operation: RestoreOperation, effect: Effect): void {
  const { id, likelyTree: tree } = operation;
  const { hiding } = effect.operation;
  draft.requireBuilt(tree);
  const compute = async (reader: Reader) => {
    const heads = (await headsOfTops(reader, [id], tree)).filter(({ claimedIn }) => !claimedIn);
    const [head] = await meeting(reader, heads, hiding ? [hiding.conditions] : []);
    return head && { head, rows: (await readNodes(reader, [head])).get(itemOf(head)) as Row[] };
  };
  const [item] = draft.slice.ask<Awaited<ReturnType<typeof compute>>>('item', { compute });
  if (!item) throw notInTrash(id);
  const target = targetFor(draft, operation, item.head, effect);
  planInsert(draft, { ...INSERT, rows: item.rows, target, namesOnlyFirst: true }, effect, INSERT);
  effect.restored = [item.head];
}
