/** A write from a callback of a leased change uses that lease, and claims the trees that it needs besides. */
import type { Callback } from './callbacks.js';
import { underLease } from './lease.js';
import { Conflict, type Lock, type LockRequest } from './types.js';

/**
 * For each such write that is still claiming, its keys in the mutex and the writers that let it pass. It cannot wait in
 * the mutex, where a deadlock would not show, and this process's writers leave it no gap between them.
 */
const claiming = new Map<readonly string[], Set<() => void>>();

/** Where to wait for a callback's write that wants one of these keys, if there is one. */
export function borrowerOf(keys: readonly string[]): Set<() => void> | undefined {
  for (const [wanted, waiters] of claiming) if (wanted.some((key) => keys.includes(key))) return waiters;
  return undefined;
}

export async function borrow<T>(
  request: LockRequest,
  keys: readonly string[],
  callback: Callback,
  work: (lock: Lock) => Promise<T>,
): Promise<T> {
  const lender = callback.lock;
  const stopClaiming = () => {
    for (const admit of claiming.get(keys) ?? []) admit();
    claiming.delete(keys);
  };
  const whenClaimed = (lock: Lock) => {
    stopClaiming();
    return work(lock);
  };
  try {
    if (request.trees.every(({ key }) => lender.trees.some((tree) => tree.key === key))) return await work(lender);
    claiming.set(keys, new Set());
    return await underLease(request, whenClaimed, { lender });
  } catch (error) {
    callback.mustRestart ||= error instanceof Conflict;
    throw error;
  } finally {
    stopClaiming();
  }
}
