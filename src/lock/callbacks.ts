/** Lets writes that start in a callback of a running change join that change, where they would otherwise wait for it. */
import { AsyncLocalStorage } from 'node:async_hooks';
import type { Session, Store } from '../store/store.js';
import type { Hold } from './hold.js';
import { queuesOf } from './queue.js';
import { Patience } from './waiting.js';

export interface Callback {
  readonly hold: Hold;
  readonly outer: Callback | undefined;
  isRunning: boolean;
  hasWritten: boolean;
}

// Entered only by models that have callbacks, because tracking async context slows every promise in the process.
const current = new AsyncLocalStorage<Callback>();

/** The running callbacks that a call on this store comes from, innermost first. */
export function enclosingCallbacks(store: Pick<Store, 'client'>): Callback[] {
  const callbacks: Callback[] = [];
  for (let callback = current.getStore(); callback; callback = callback.outer) {
    if (callback.isRunning && callback.hold.store.client === store.client) callbacks.push(callback);
  }
  return callbacks;
}

/** Notes that a write starts here, and returns the session that it must use. */
export function sessionForWrite(store: Pick<Store, 'client'>, given: Session | undefined): Session | undefined {
  const callbacks = enclosingCallbacks(store);
  for (const callback of callbacks) callback.hasWritten = true;
  const hold = callbacks[0]?.hold;
  return hold?.isTransaction && !given?.inTransaction() ? hold.writeOptions.session : given;
}

/** Runs the application's code under the lock, and says whether it wrote through a tree model. */
export async function callOut(hold: Hold, code: () => Promise<void>): Promise<boolean> {
  const callback: Callback = { hold, outer: current.getStore(), isRunning: true, hasWritten: false };
  try {
    await current.run(callback, code);
  } finally {
    // A change that the callback started and did not await must end before ours goes on.
    await queuesOf(callback).run([''], new Patience(hold.store.lockTimeoutMs), async () => {
      callback.isRunning = false;
    });
  }
  if (callback.hasWritten) hold.forgetStamp();
  return callback.hasWritten;
}

/** Runs `work` now, unless the change that it follows is part of a transaction that the plugin has yet to commit. */
export async function whenCommitted(store: Pick<Store, 'client'>, work: () => Promise<void>): Promise<void> {
  const pending = enclosingCallbacks(store)[0]?.hold.afterCommit;
  if (pending) pending.push(work);
  else await work();
}
