/**
 * The commonest change, an append, in the fewest commands. The first row goes as an upsert, which lets it share a
 * command with the parents' counts.
 */

import type { Intent, Lock } from '../lock/types.js';
import type { Draft } from '../plan/draft.js';
import type { Operation } from '../plan/operations.js';
import { type Step, stepsOf } from '../plan/steps.js';
import { hasOnlyLockOptions } from '../store/driver.js';
import type { Row, Tree } from '../store/place.js';
import { type DriverError, isWriteError } from '../store/server-errors.js';
import type { Fields } from '../store/values.js';
import { counting } from './complete.js';
import { olderThan, phasesOf, unchangedSince } from './stamps.js';

export function isPlainAppend(operation: Operation): boolean {
  if (operation.kind !== 'insert' || operation.rows.length > 1 || operation.describe || operation.unless) return false;
  const { target, options } = operation;
  const goesLast = !target || (target.kind === 'index' && target.index === -1);
  return goesLast && hasOnlyLockOptions(options);
}

/** An upsert needs the shard key, a bare command has no write concern, and a caller's transaction no second try. */
export function canWriteInOne({ kind, trees, store, writeOptions }: Lock): boolean {
  const suits =
    kind === 'lease' ? !writeOptions.writeConcern && !store.client.writeConcern : kind === 'own transaction';
  return suits && trees.length === 1 && store.topology !== 'sharded cluster';
}

interface Reply {
  n: number;
  upserted?: unknown[];
  writeErrors?: DriverError[];
}

/**
 * In a transaction the command also confirms what the plan assumed: the upsert's filter asks for a node without a key,
 * and each count for its parent as it was. Says whether all went through.
 */
export async function appendInOne(
  lock: Lock,
  draft: Draft,
  row: Row,
  { stamp, steps }: Intent<Step>,
): Promise<boolean> {
  const { store, session } = lock;
  const isLease = lock.kind === 'lease';
  const { counted } = phasesOf(stamp);
  const counts = stepsOf(steps, 'count').map((step) => {
    const guard = isLease ? olderThan(counted) : unchangedSince(draft.find(step.id)?.row ?? {});
    const { filter, update } = counting(store, step, guard, counted).updateOne;
    return { q: filter, u: update };
  });
  const tree = lock.trees[0] as Tree;
  const q = isLease ? { ...store.layout.inTree(tree), _id: { $in: [] } } : store.layout.unbuiltIn(tree);
  const updates = [{ q, u: row, upsert: true, ...store.collation }, ...counts];
  await lock.check();
  try {
    const { n, upserted, writeErrors } = await store.command<Reply>(
      { update: store.nodes.collectionName, updates },
      session,
    );
    if (writeErrors) throw new store.driver.MongoServerError(writeErrors[0] as Fields);
    return isLease || (upserted !== undefined && n === updates.length);
  } catch (error) {
    if (isLease || !isWriteError(error)) throw error;
    return false;
  }
}
