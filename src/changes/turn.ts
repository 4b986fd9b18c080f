import { borrow, borrowerOf } from '../lease/borrow.js';
import { underLease } from '../lease/lease.js';
import { enclosingCallbacks } from '../lock/callbacks.js';
import { mutexOf, waitAmong } from '../lock/mutex.js';
import { inOwnTransaction, joinTransaction } from '../lock/transaction.js';
import type { Lock, LockRequest } from '../lock/types.js';

/** Runs `work` as the only writer of the trees, in all processes. `work` may run more than once, and commits. */
export type WithLock = <T>(work: (lock: Lock) => Promise<T>, needsLease?: boolean) => Promise<T>;

/**
 * Waits for this process's earlier writers of the trees, and then hands `turn` the way to lock them that the server
 * and the caller's session allow.
 */
export function inTurn<T>(request: LockRequest, turn: (withLock: WithLock) => Promise<T>): Promise<T> {
  const { store, trees, session, deadline } = request;
  const callbacks = enclosingCallbacks(store.client);
  const settle = () => underLease(request, async () => {});

  if (session?.inTransaction()) {
    // A session carries one command at a time. A callback has a mutex of its own, as its change has the session's.
    const callback = callbacks.find(({ lock }) => lock.session === session);
    const join: WithLock = (work) => joinTransaction(request, session, callback?.lock.afterCommit, work, settle);
    return mutexOf(callback ?? session).run([''], deadline, () => turn(join));
  }

  const outer = callbacks.find(({ lock }) => lock.kind === 'lease' && lock.store.namespace === store.namespace);
  if (outer) return mutexOf(outer).run([''], deadline, () => turn((work) => borrow(request, outer, work)));

  const own: WithLock = async (work, needsLease) => {
    const borrower = borrowerOf(request);
    if (borrower) await waitAmong(borrower, deadline);
    const done = store.usesTransactions && !needsLease ? await inOwnTransaction(request, work, settle) : undefined;
    return done ? done.value : underLease(request, work);
  };
  const keys = trees.map(({ key }) => `${store.namespace} ${key}`);
  return mutexOf(store.client).run(keys, deadline, () => turn(own));
}
