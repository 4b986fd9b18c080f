/** Lets writes that start in a callback of a running change join that change, where they would otherwise wait for it. */
import { AsyncLocalStorage } from 'node:async_hooks';
import type { mongo } from 'mongoose';
import type { Session } from '../store/driver.js';
import { Deadline } from './deadline.js';
import { conflict } from './failure.js';
import { Mutex } from './mutex.js';
import type { Lock } from './types.js';

export interface Callback {
  readonly lock: Lock;
  readonly outer: Callback | undefined;
  /** Makes the callback's own writes take turns. */
  readonly mutex: Mutex;
  isRunning: boolean;
  hasWritten: boolean;
  /** One of its writes met a conflict, which the application's code may have caught. */
  mustRestart?: boolean;
}

// Entered only by models that have callbacks, because tracking async context slows every promise in the process.
const current = new AsyncLocalStorage<Callback>();

/** The running callbacks that a call on this client comes from, innermost first. */
export function enclosingCallbacks(client: mongo.MongoClient): Callback[] {
  const callbacks: Callback[] = [];
  for (let callback = current.getStore(); callback; callback = callback.outer) {
    if (callback.isRunning && callback.lock.store.client === client) callbacks.push(callback);
  }
  return callbacks;
}

/** The sessions of the plugin's own transactions that it has lent to a callback which has ended. */
const takenBack = new WeakSet<Session>();

/** Whether the plugin lent the session to a callback that has ended. A call that outlives the callback does without it. */
export function isTakenBack(client: mongo.MongoClient, session: Session | undefined): boolean {
  if (!session || !takenBack.has(session)) return false;
  return !enclosingCallbacks(client).some(({ lock }) => lock.session === session);
}

/** Notes that a write starts here, and returns the session that it must use. */
export function sessionForWrite(client: mongo.MongoClient, passed: Session | undefined): Session | undefined {
  const given = isTakenBack(client, passed) ? undefined : passed;
  const callbacks = enclosingCallbacks(client);
  for (const callback of callbacks) callback.hasWritten = true;
  const lock = callbacks[0]?.lock;
  return lock && lock.kind !== 'lease' && !given?.inTransaction() ? lock.session : given;
}

/** Runs the application's code under the lock, and says whether it wrote through a tree model. */
export async function runCallback<T>(lock: Lock, code: () => Promise<T>): Promise<{ result: T; hasWritten: boolean }> {
  const callback: Callback = {
    lock,
    outer: current.getStore(),
    mutex: new Mutex(),
    isRunning: true,
    hasWritten: false,
  };
  const lent = lock.kind === 'own transaction' ? lock.session : undefined;
  if (lent) takenBack.delete(lent);
  let result: T;
  try {
    result = await lock.keepAlive(() => current.run(callback, code));
  } finally {
    callback.isRunning = false;
    if (lent) takenBack.add(lent);
    // A change that the callback started and did not await must end before the outer change goes on.
    await callback.mutex.run([''], new Deadline(lock.store), async () => {});
  }
  if (callback.mustRestart) throw conflict();
  if (callback.hasWritten) lock.forgetStamp();
  return { result, hasWritten: callback.hasWritten };
}

/** Runs `work` now, unless the change that it follows is part of a transaction that the plugin has yet to commit. */
export async function whenCommitted(client: mongo.MongoClient, work: () => Promise<void>): Promise<void> {
  const pending = enclosingCallbacks(client)[0]?.lock.afterCommit;
  if (pending) pending.push(work);
  else await work();
}
