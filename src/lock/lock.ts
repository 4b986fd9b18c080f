import type { Tree } from '../store/place.js';
import { enclosingCallbacks } from './callbacks.js';
import { type Hold, type LockRequest, TooLarge } from './hold.js';
import { underLease } from './lease.js';
import { queuesOf } from './queue.js';
import { inOwnTransaction, joinTransaction } from './transaction.js';

export interface Locked<T> {
  readonly value: T;
  /** Work that nested changes put off until the commit. */
  readonly afterCommit?: Hold['afterCommit'];
}

/**
 * Runs `work` as the only writer of some trees, in whichever way the server and the caller's session allow.
 * `work` may run more than once.
 */
export async function withLock<T>(
  request: LockRequest,
  findTrees: () => Promise<readonly Tree[]> | readonly Tree[],
  work: (hold: Hold) => Promise<T>,
  { needsLease = false } = {},
): Promise<Locked<T>> {
  const { store, session, patience } = request;
  const callbacks = enclosingCallbacks(store);
  const findKeys = async () => [...new Set((await findTrees()).map((tree) => tree.key))];

  if (session?.inTransaction()) {
    // A session carries one command at a time. A callback has a queue of its own, as its change holds the session's.
    const callback = callbacks.find(({ hold }) => hold.writeOptions.session === session);
    const join = async () => joinTransaction(request, session, await findKeys(), callback?.hold.afterCommit, work);
    return { value: await queuesOf(callback ?? session).run([''], patience, join) };
  }

  const keys = await findKeys();
  const holder = callbacks.find(
    ({ hold }) =>
      !hold.isTransaction && hold.store.namespace === store.namespace && keys.every((key) => hold.keys.has(key)),
  );
  if (holder) return { value: await queuesOf(holder).run([''], patience, () => work(holder.hold)) };

  const queueKeys = keys.map((key) => `${store.namespace} ${key}`);
  return queuesOf(store.client).run(queueKeys, patience, async () => {
    if (store.hasTransactions && !needsLease) {
      try {
        return await inOwnTransaction(request, keys, work);
      } catch (error) {
        if (!(error instanceof TooLarge)) throw error;
      }
    }
    return { value: await underLease(request, keys, work) };
  });
}
