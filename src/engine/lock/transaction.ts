/** The lock on a replica set: a transaction whose first write is the tree's record. */

import { randomUUID } from 'node:crypto';
import { PLAIN_TYPES, type Session, type WriteOptions } from '../store/driver.js';
import { STAMP, type Tree } from '../store/place.js';
import { hasLabel, isWriteConcernError, serverCode, TRANSIENT_LABEL, WRITE_CONFLICT } from '../store/server-errors.js';
import type { Store } from '../store/store.js';
import { markFresh, readConcernFor, snapshotCheck } from './cluster.js';
import { inMarkedSession, withBeacon } from './dead-writers.js';
import { cannotSpanShards, conflict, Failure, maybeWritten, transactionFailure } from './failure.js';
import { type Lock, type LockRequest, RETRY_FAULTS_MS } from './lock.js';
import { withRoomInPool } from './pool.js';
import {
  acknowledged,
  claim,
  claimIfIdle,
  nextSeq,
  passOnCausality,
  STAMPS_PER_CHANGE,
  type TreeRecord,
  withKeys,
} from './record.js';

const UNKNOWN_COMMIT = 'UnknownTransactionCommitResult';
/** A timeout, an unknown tag, and more members than there are. */
const UNMET_WRITE_CONCERN = [64, 79, 100];
/** How often to ask again after a commit has failed with an error that says nothing of its outcome. */
const UNLABELLED_COMMIT_RETRIES = 3;
/** The busy nodes of a change are few: those that it names, and their parents. */
const MOST_BUSY_NODES = 1000;

export class Transaction implements Lock {
  readonly store: Store;
  readonly trees: readonly Tree[];
  previousStamp: number | undefined;
  /** Claiming the records reserves a stamp, which the first change takes. */
  private reservedStamp: number | undefined;
  readonly writeOptions: WriteOptions;
  readonly can: Lock['can'];
  nodesWritten = 0;
  hasWritten = false;
  records: readonly TreeRecord[] = [];
  /** The `seq` that the claim has left in the record. Most changes have one entry, and need not write the record again. */
  presumedSeq: number | undefined;
  private readonly keys: string[];

  constructor(
    readonly kind: 'own transaction' | 'joined transaction',
    private readonly request: LockRequest,
    readonly session: Session,
    readonly afterCommit: Lock['afterCommit'],
  ) {
    this.can = { abort: true, retry: kind === 'own transaction' };
    this.store = request.store;
    this.trees = request.trees;
    this.keys = this.trees.map((tree) => tree.key);
    this.writeOptions = { ...PLAIN_TYPES, session, readPreference: 'primary' };
  }

  async acquire(): Promise<void> {
    const { store, keys, session } = this;
    const owner = randomUUID();
    // A count that turns out wrong must be aborted or corrected before anything else reads it, as a callback's write would.
    const countsEntry = store.history !== undefined && this.kind === 'own transaction' && !store.hasCallbacks();
    const idle = keys.length === 1 && (await claimIfIdle(store, keys[0] as string, owner, session, countsEntry));
    if (idle && countsEntry) this.presumedSeq = nextSeq(Number(idle[0]?.seq), Number(idle[0]?.stamp));
    const records = idle || (await claim(store, keys, owner, this.writeOptions));
    if (records.some((record) => record.owner !== owner)) throw new Failure('leased');
    this.records = records;
    this.reservedStamp = records.reduce((highest, { stamp }) => Math.max(highest, stamp), 0);
    this.previousStamp = records[0]?.previousStamp;
    if (records.some((record) => record.note)) throw new Failure('unfinished');
  }

  /** Writes these nodes and leaves them as they were. Plain updates of them then wait, and cannot abort the transaction. */
  async reserve(ids: readonly unknown[]): Promise<void> {
    const { layout, nodes } = this.store;
    const filter = {
      ...layout.inAnyOf(this.trees),
      _id: { $in: ids.slice(0, MOST_BUSY_NODES) },
      [STAMP]: { $type: 'number' },
    };
    const statements = [1, -1].map((by) => ({ updateMany: { filter, update: { $inc: { [STAMP]: by } } } }));
    await nodes.bulkWrite(statements, this.writeOptions);
  }

  async nextStamp(above: number): Promise<number> {
    if (this.reservedStamp === undefined) await this.acquire();
    const reserved = this.reservedStamp as number;
    this.reservedStamp = undefined;
    if (reserved > above) return reserved;
    // The record is behind its nodes, as after a restore of one of the two collections.
    const stamp = Math.ceil(above) + STAMPS_PER_CHANGE;
    await this.store.records.updateMany(withKeys(this.keys), { $max: { stamp } }, this.writeOptions);
    return stamp;
  }

  forgetStamp(): void {
    this.reservedStamp = undefined;
    this.previousStamp = undefined;
  }

  async check(): Promise<void> {
    // The server fails the next command of a transaction that it has given up.
  }

  keepAlive<T>(code: () => Promise<T>): Promise<T> {
    return this.kind === 'own transaction' ? withBeacon(this.store, this.session, code) : code();
  }

  async commit(due: (() => Promise<void>)[]): Promise<void> {
    if (this.kind !== 'own transaction') return;
    await commitForSure(this.request, this.session);
    for (const work of this.afterCommit ?? []) due.push(work);
  }
}

/** Only the transient label shows that a commit has failed. After any other error, committing again is how to ask. */
async function commitForSure({ store, deadline }: LockRequest, session: Session): Promise<void> {
  const unlabelled: unknown[] = [];
  for (const giveUpAt = performance.now() + RETRY_FAULTS_MS; ; await deadline.pause()) {
    try {
      return await store.awaitReply(session.commitTransaction(), session);
    } catch (error) {
      // Once the transaction is known to be aborted, an earlier error may be the one that says why.
      if (hasLabel(error, TRANSIENT_LABEL) && !isWriteConcernError(error))
        throw unlabelled.find(cannotSpanShards) ?? error;
      const mayRetry = hasLabel(error, UNKNOWN_COMMIT) || unlabelled.push(error) <= UNLABELLED_COMMIT_RETRIES;
      const isUnmet = UNMET_WRITE_CONCERN.includes(serverCode(error) ?? 0);
      if (!mayRetry || isUnmet || deadline.hasCallerGivenUp || performance.now() > giveUpAt) throw maybeWritten(error);
    }
  }
}

/** Runs `work` once in a transaction of the plugin's own, whose first write is to the busy nodes if there are any. */
export function inOwnTransaction<T>(
  request: LockRequest,
  work: (lock: Lock) => Promise<T>,
  busyIds: readonly unknown[],
): Promise<T> {
  const { store, trees, deadline } = request;
  const transact = async (session: Session) => {
    const transaction = new Transaction('own transaction', request, session, []);
    const startedAt = performance.now();
    const { writeConcern } = acknowledged(store, request.writeConcern);
    session.startTransaction({
      readPreference: 'primary',
      readConcern: { level: readConcernFor(store, trees.length === 1 && busyIds.length === 0) },
      ...(writeConcern && { writeConcern }),
      ...(Number.isFinite(deadline.callersLimitMs) && { maxCommitTimeMS: deadline.replicationMs }),
    });
    let isClaiming = false;
    try {
      if (busyIds.length > 0) await transaction.reserve(busyIds);
      isClaiming = true;
      await transaction.acquire();
      isClaiming = false;
      markFresh(store, session, trees);
      const result = await work(transaction);
      passOnCausality(session, request.session);
      return result;
    } catch (error) {
      throw transactionFailure(error, { isOwn: true, isClaiming, ageMs: performance.now() - startedAt });
    } finally {
      // Other writers end a transaction that stays open.
      if (session.inTransaction()) await store.awaitReply(session.abortTransaction(), session).catch(() => {});
    }
  };
  return withRoomInPool(store.client, () => inMarkedSession(store, transact), deadline);
}

/** Runs `work` once in a transaction that is someone else's to commit or retry. */
export async function joinTransaction<T>(
  request: LockRequest,
  afterCommit: Lock['afterCommit'],
  work: (lock: Lock) => Promise<T>,
): Promise<T> {
  const { store, trees } = request;
  const session = request.session as Session;
  const transaction = new Transaction('joined transaction', request, session, afterCommit);
  const seesTreesAsTheyAre = snapshotCheck(store, session, trees);
  try {
    await transaction.acquire();
    if (!(await seesTreesAsTheyAre(transaction.records))) throw conflict();
    return await work(transaction);
  } catch (error) {
    const failure = transactionFailure(error, { isOwn: false, isClaiming: transaction.records.length === 0, ageMs: 0 });
    // The lease that ends an unfinished change needs the records, which this transaction has written.
    const mustEnd = transaction.hasWritten || failure.kind === 'unfinished' || failure.kind === 'unanswered';
    if (mustEnd) await abortOnServer(store, session);
    throw failure;
  }
}

/** In the caller's transaction, contention surfaces as the driver's transient error, which makes the caller retry. */
export function forCallersRetry({ driver }: Store, failure: Failure): Failure {
  const isContention = ['locked', 'leased', 'unfinished', 'conflict', 'unanswered'].includes(failure.kind);
  if (!isContention || serverCode(failure.cause) === WRITE_CONFLICT) return failure;
  const error = new driver.MongoServerError({
    message: 'Another writer holds this tree, or has changed it. Retry the transaction.',
    code: WRITE_CONFLICT,
    codeName: 'WriteConflict',
    errorLabels: [TRANSIENT_LABEL],
  });
  return new Failure(failure.kind, error);
}

/**
 * Ends the transaction as a server error would. `session.abortTransaction()` would make the caller's own abort throw,
 * and would let a caller who swallows the error go on writing outside any transaction.
 */
async function abortOnServer(store: Store, session: Session): Promise<void> {
  const alreadyOver = () => {};
  const aborted = store.client.db('admin').command({ abortTransaction: 1 }, { session });
  await store.awaitReply(aborted, session).catch(alreadyOver);
}
