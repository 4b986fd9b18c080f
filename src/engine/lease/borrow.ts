/** A write from a callback of a leased change uses that lease, and claims the trees that it needs besides. */

import { failureOf, isConflict } from '../lock/failure.js';
import type { Callback, Lock, LockRequest } from '../lock/lock.js';
import { perOwner } from '../store/lists.js';
import type { Lease } from './lease.js';
import { underLease } from './protocol.js';

/** A callback's write that is waiting for a tree. */
interface Borrower {
  blockedOn?: string | undefined;
  readonly namespace: string;
  /** The writers that let it pass. */
  readonly waiters: Set<() => void>;
}

/**
 * A borrower cannot queue in the process's mutex, where a deadlock would not show. The writers in that mutex would leave
 * it no gap between their changes, so they look here and let it go first.
 */
const borrowersOf = perOwner(() => new Set<Borrower>());

/** Where to wait for a callback's write that is waiting for one of these trees, if there is one. */
export function borrowerOf({ store, trees }: LockRequest): Set<() => void> | undefined {
  for (const { namespace, blockedOn, waiters } of borrowersOf(store.client))
    if (namespace === store.namespace && trees.some(({ key }) => key === blockedOn)) return waiters;
  return undefined;
}

export async function borrow<T>(
  request: LockRequest,
  callback: Callback,
  work: (lock: Lock) => Promise<T>,
): Promise<T> {
  const { store } = request;
  const lender = callback.lock as Lease;
  const borrower: Borrower = { namespace: store.namespace, waiters: new Set() };
  const all = borrowersOf(store.client).add(borrower);
  const onBlocked = (key: string | undefined) => {
    if (key !== borrower.blockedOn) for (const admit of borrower.waiters) admit();
    borrower.blockedOn = key;
  };
  try {
    return await underLease({ ...request, onBlocked }, work, { lender });
  } catch (error) {
    callback.mustRestart ||= isConflict(error) || failureOf(error).kind === 'unanswered';
    throw error;
  } finally {
    onBlocked(undefined);
    all.delete(borrower);
  }
}
