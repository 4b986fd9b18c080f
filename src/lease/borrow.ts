/** A write from a callback of a leased change uses that lease, and claims the trees that it needs besides. */

import type { Callback } from '../lock/callbacks.js';
import { Conflict, type Lock, type LockRequest } from '../lock/types.js';
import { getOrAdd } from '../store/lists.js';
import { type Lease, underLease } from './lease.js';

/** Such a write, while it waits for a tree. */
interface Borrower {
  blockedOn?: string | undefined;
  readonly namespace: string;
  /** The writers that let it pass. */
  readonly waiters: Set<() => void>;
}

/** It cannot wait in the mutex, where a deadlock would not show, and the writers there leave it no gap between them. */
const borrowers = new WeakMap<object, Set<Borrower>>();

/** Where to wait for a callback's write that is waiting for one of these trees, if there is one. */
export function borrowerOf({ store, trees }: LockRequest): Set<() => void> | undefined {
  for (const { namespace, blockedOn, waiters } of borrowers.get(store.client) ?? [])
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
  const all = getOrAdd(borrowers, store.client, () => new Set()).add(borrower);
  const onBlocked = (key: string | undefined) => {
    if (key !== borrower.blockedOn) for (const admit of borrower.waiters) admit();
    borrower.blockedOn = key;
  };
  try {
    return await underLease({ ...request, onBlocked }, work, { lender });
  } catch (error) {
    callback.mustRestart ||= error instanceof Conflict;
    throw error;
  } finally {
    onBlocked(undefined);
    all.delete(borrower);
  }
}
