/** What every kind of lock offers to a change, and to the application's callbacks that run under it. */

import { AsyncLocalStorage } from 'node:async_hooks';
import type { mongo } from 'mongoose';
import { TreeError } from '../../errors.js';
import type { Session, WriteOptions } from '../store/driver.js';
import type { Tree } from '../store/place.js';
import type { Store } from '../store/store.js';
import { conflict } from './failure.js';
import type { TreeRecord } from './record.js';
import { Deadline, Mutex } from './waiting.js';

export interface LockRequest {
  /** Called after each claim of a lease, with the key of the tree that another writer holds, if any. */
  readonly onBlocked?: (key: string | undefined) => void;
  readonly store: Store;
  readonly trees: readonly Tree[];
  readonly session: Session | undefined;
  readonly writeConcern?: mongo.WriteConcernSettings;
  readonly deadline: Deadline;
}

/** The right to change some trees. */
export interface Lock {
  readonly kind: 'own transaction' | 'joined transaction' | 'lease';
  /** What a plan may count on. */
  readonly can: {
    /** Whether the server takes back what was written. Otherwise the plugin must. */
    readonly abort: boolean;
    /** Whether the change can be tried again after the server has refused it. */
    readonly retry: boolean;
  };
  /** How many writes to nodes have been made under it. */
  nodesWritten: number;
  readonly store: Store;
  readonly trees: readonly Tree[];
  readonly session: Session | undefined;
  /** What every write under this lock passes to the driver. */
  readonly writeOptions: WriteOptions;
  /** Work that waits for the commit, where the plugin owns the transaction. */
  readonly afterCommit?: (() => Promise<void>)[];
  /** The trees' records as they were claimed. */
  readonly records: readonly TreeRecord[];
  /** The stamp of the change before this one, where that is known. */
  readonly previousStamp?: number;
  /** A stamp above those of all earlier changes of these trees, and above the one given, which a node has. */
  nextStamp(above: number): Promise<number>;
  /** Says that a nested change has used a later stamp than the one in reserve. */
  forgetStamp(): void;
  /** Throws a conflict if the lock has been lost. */
  check(): Promise<void>;
  /** Runs the application's code, however long it takes, while showing other writers that this one is alive. */
  keepAlive<T>(code: () => Promise<T>): Promise<T>;
  /**
   * Commits a transaction of the plugin's own, which is aborted otherwise, and adds what has waited for that to `due`.
   * Under any other lock there is nothing left to do.
   */
  commit(due: (() => Promise<void>)[]): Promise<void>;
}

/** How long faults are retried: enough for an election, and apart from `lockTimeoutMs`, which is about other writers. */
export const RETRY_FAULTS_MS = 60_000;

export const NODES_PER_TRANSACTION = 100_000;

export function tooLargeForTransaction(): TreeError {
  return new TreeError(
    'TREE_LIMIT',
    `This change is too large for a transaction, which holds ${NODES_PER_TRANSACTION} nodes, or fewer that are very deep. Make it in parts, or where it may use the lease: outside your transaction, and without transactions: 'always'.`,
  );
}

// Lets writes that start in a callback of a running change join that change, where they would otherwise wait for it.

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
