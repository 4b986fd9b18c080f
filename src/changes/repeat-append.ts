/**
 * Appends tend to come in runs under one parent. If nothing else has had the tree since this process's last append,
 * the next position is known, and the reads and writes of the next append fit in one command.
 */
import { isRejection } from '../errors.js';
import { lastPosition } from '../keys/sort-key.js';
import { Contention } from '../lock/waiting.js';
import { counting } from '../plan/complete.js';
import { phasesOf } from '../plan/stamps.js';
import type { Operation } from '../plan/writes.js';
import { assertWithinLimits, childOf, idAt, type Place, parentOf, STAMP, treeInfoAt } from '../store/place.js';
import type { Store } from '../store/store.js';
import { type Row, sameValue } from '../store/values.js';
import type { Change } from './change.js';
import { NO_CHANGE } from './edit.js';
import { matchingNothing } from './match.js';

const latestAppends = new WeakMap<Store, { place: Place; stamp: number }>();

/** `row` must have been stored as the last child of its parent. */
export function rememberAppend(store: Store, row: Row): void {
  if (!row.treeInfo?.depth) return;
  const { tree, ids, sortKey } = store.layout.nodeOf(row);
  latestAppends.set(store, { place: { tree, ids, sortKey }, stamp: row.treeInfo.stamp });
}

/** Says whether it did the append. It writes on a guess, so it needs a transaction that the plugin can start again. */
export async function appendAgain(change: Change, row: Row, options: Row): Promise<boolean> {
  const { store, hold } = change;
  const { layout } = store;
  const latest = latestAppends.get(store);
  if (!latest || latest.stamp !== hold.previousStamp) return false;
  const parent = parentOf(latest.place);
  const { tree } = parent;
  if (tree.key !== layout.treeOf(row).key || !sameValue(idAt(parent), layout.parentIdOf(row))) return false;

  latestAppends.delete(store);
  const place = childOf(parent, row._id, lastPosition(latest.place.sortKey) + 1n);
  assertWithinLimits(place, store.maxDepth);
  const { placed, counted } = phasesOf(await hold.nextStamp());
  row.treeInfo = treeInfoAt(place, 0, placed);
  // The record knows nothing of raw writes. After one, the parent fails to match, or a node without treeInfo does.
  const asLeft = { [STAMP]: phasesOf(latest.stamp).counted };
  const operations: Operation[] = [
    counting(store, { kind: 'count', tree, id: idAt(parent), by: 1 }, asLeft, counted),
    { updateOne: { filter: layout.unbuiltIn(tree), update: NO_CHANGE, ...store.collation } },
    {
      replaceOne: { filter: matchingNothing({ ...layout.inTree(tree), _id: row._id }), replacement: row, upsert: true },
    },
  ];
  try {
    const { matchedCount, modifiedCount } = await store.nodes.bulkWrite(operations, change.writeOptions(options));
    if (matchedCount === 1 && modifiedCount === 1) return true;
  } catch (error) {
    if (!isRejection(error)) throw error;
  }
  // The ordinary insert deals with whatever it was, and gives a refusal the error that an insert has.
  throw new Contention();
}
