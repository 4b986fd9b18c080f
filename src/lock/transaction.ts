/** The lock on a replica set: a transaction whose first write is the tree's record. */

import { randomUUID } from 'node:crypto';
import { PLAIN_TYPES, type Session, type WriteOptions } from '../store/driver.js';
import type { Tree } from '../store/place.js';
import { hasLabel, isWriteConcernError, serverCode, WRITE_CONFLICT } from '../store/server-errors.js';
import type { Store } from '../store/store.js';
import { markFresh, readConcernFor, snapshotCheck } from './cluster.js';
import { endDeadTransactions, HEARTBEAT_MS, inMarkedSession, withBeacon } from './dead-writers.js';
import type { Deadline } from './deadline.js';
import { aloneInPoolOfOne } from './pool.js';
import {
  acknowledged,
  claim,
  claimIfIdle,
  passOnCausality,
  STAMPS_PER_CHANGE,
  shortenLeases,
  type TreeRecord,
  withKeys,
} from './record.js';
import { asUnsettled, Conflict, isUnsettled, type Lock, type LockRequest } from './types.js';

const TRANSIENT = 'TransientTransactionError';
const UNKNOWN_COMMIT = 'UnknownTransactionCommitResult';
/** A timeout, an unknown tag, and more members than there are. */
const UNMET_WRITE_CONCERN = [64, 79, 100];
/** How often to ask again after a commit has failed with an error that says nothing of its outcome. */
const UNLABELLED_COMMIT_RETRIES = 3;
const NO_SUCH_TRANSACTION = 251;
const TOO_LARGE_FOR_CACHE = 388;
/** What a transaction gets that has outlived `transactionLifetimeLimitSeconds`, which is at least one. */
const EXPIRED = [NO_SUCH_TRANSACTION, 290, 11601];
const SHORTEST_LIFETIME_MS = 1000;
/** How often a change may be aborted, mostly by plain updates, before it takes the lease, which cannot be. */
const MOST_ABORTS = 3;
/** For so long after that, one abort is enough. */
const HOT_MS = 5000;
/** Long enough for an election, and apart from `lockTimeoutMs`, which is about other writers. */
const RETRY_FAULTS_MS = 60_000;

/** What came of asking for the records. A dead lease holder's unfinished change must be settled outside. */
type Claim = 'ours' | 'leased' | 'unfinished';

export class Transaction implements Lock {
  readonly store: Store;
  readonly trees: readonly Tree[];
  previousStamp: number | undefined;
  /** Claiming the records reserves a stamp, which the first change takes. */
  private reservedStamp: number | undefined;
  readonly writeOptions: WriteOptions;
  hasWritten = false;
  records: readonly TreeRecord[] = [];
  private readonly keys: string[];

  constructor(
    readonly kind: 'own transaction' | 'joined transaction',
    private readonly request: LockRequest,
    readonly session: Session,
    readonly afterCommit: Lock['afterCommit'],
  ) {
    this.store = request.store;
    this.trees = request.trees;
    this.keys = this.trees.map((tree) => tree.key);
    this.writeOptions = { ...PLAIN_TYPES, session, readPreference: 'primary' };
  }

  async acquire(): Promise<Claim> {
    const { store, keys, session } = this;
    const owner = randomUUID();
    const idle = keys.length === 1 && (await claimIfIdle(store, keys[0] as string, owner, session));
    const records = idle || (await claim(store, keys, owner, this.writeOptions));
    if (records.some((record) => record.owner !== owner)) return 'leased';
    this.records = records;
    this.reservedStamp = records.reduce((highest, { stamp }) => Math.max(highest, stamp), 0);
    this.previousStamp = records[0]?.previousStamp;
    return records.some((record) => record.note) ? 'unfinished' : 'ours';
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
    await commitForSure(this.session, this.request.deadline);
    for (const work of this.afterCommit ?? []) due.push(work);
  }
}

/** Only the transient label shows that a commit has failed. After any other error, committing again is how to ask. */
async function commitForSure(session: Session, deadline: Deadline): Promise<void> {
  let unlabelled = 0;
  for (const giveUpAt = performance.now() + RETRY_FAULTS_MS; ; await deadline.pause()) {
    try {
      return await session.commitTransaction();
    } catch (error) {
      if (hasLabel(error, TRANSIENT) && !isWriteConcernError(error)) throw error;
      const mayRetry = hasLabel(error, UNKNOWN_COMMIT) || unlabelled++ < UNLABELLED_COMMIT_RETRIES;
      const isUnmet = UNMET_WRITE_CONCERN.includes(serverCode(error) ?? 0);
      if (!mayRetry || isUnmet || performance.now() > giveUpAt) throw asUnsettled(error);
    }
  }
}

type Ending<T> =
  { value: T } | { setback: Exclude<Claim, 'ours'> | 'taken' | 'aborted' | 'too much' | 'fault'; error?: unknown };

async function transact<T>(
  request: LockRequest,
  session: Session,
  work: (lock: Lock) => Promise<T>,
): Promise<Ending<T>> {
  const { store } = request;
  const transaction = new Transaction('own transaction', request, session, []);
  const startedAt = performance.now();
  const level = readConcernFor(store, request.trees);
  const { writeConcern } = acknowledged(store, request.writeConcern);
  session.startTransaction({
    readPreference: 'primary',
    readConcern: { level },
    ...(writeConcern && { writeConcern }),
  });
  let claimed: Claim | undefined;
  try {
    claimed = await transaction.acquire();
    if (claimed !== 'ours') return { setback: claimed };
    markFresh(store, session, request.trees);
    const value = await work(transaction);
    passOnCausality(session, request.session);
    return { value };
  } catch (error) {
    if (isUnsettled(error)) throw error;
    const code = serverCode(error) ?? 0;
    const hasExpired = EXPIRED.includes(code) && performance.now() - startedAt >= SHORTEST_LIFETIME_MS;
    if (hasExpired || code === TOO_LARGE_FOR_CACHE) return { setback: 'too much' };
    if (error instanceof Conflict || code === WRITE_CONFLICT) return { setback: claimed ? 'aborted' : 'taken' };
    if (!hasLabel(error, TRANSIENT)) throw error;
    // An error that a callback has swallowed would end the next transaction too.
    return claimed && code === NO_SUCH_TRANSACTION ? { setback: 'aborted' } : { setback: 'fault', error };
  } finally {
    if (session.inTransaction()) await session.abortTransaction();
  }
}

/** When plain updates last drove a change of this collection to the lease. */
const drivenOffAt = new WeakMap<Store, number>();

/** Runs `work` in a transaction of the plugin's own, as often as it takes. Returns nothing if it takes the lease. */
export async function inOwnTransaction<T>(
  request: LockRequest,
  work: (lock: Lock) => Promise<T>,
  settle: () => Promise<void>,
) {
  const { store, deadline } = request;
  const once = () => inMarkedSession(store, (session) => transact(request, session, work));
  const startedAt = performance.now();
  let aborts = 0;
  let firstFaultAt: number | undefined;
  for (;;) {
    const result = await aloneInPoolOfOne(store.client, once, deadline);
    if ('value' in result) return result;
    if (result.setback === 'too much') return undefined;
    if (result.setback === 'unfinished') {
      await settle();
    } else if (result.setback === 'aborted') {
      const isHot = startedAt - (drivenOffAt.get(store) ?? -HOT_MS) < HOT_MS;
      if (++aborts < MOST_ABORTS && !isHot) continue;
      drivenOffAt.set(store, performance.now());
      return undefined;
    } else if (result.setback === 'taken' || result.setback === 'leased') {
      // Listing the server's sessions is dear, and most waits are short.
      if (performance.now() - startedAt > HEARTBEAT_MS / 2) await endDeadTransactions(store);
      if (result.setback === 'leased') await shortenLeases(store, request.trees);
      await deadline.pauseOrGiveUp();
    } else {
      firstFaultAt ??= performance.now();
      if (performance.now() - firstFaultAt > RETRY_FAULTS_MS) throw result.error;
      if (deadline.hasCallerGivenUp) throw deadline.error();
      await deadline.pause();
    }
  }
}

/** Runs `work` once in a transaction that is someone else's to commit or retry. */
export async function joinTransaction<T>(
  request: LockRequest,
  session: Session,
  afterCommit: Lock['afterCommit'],
  work: (lock: Lock) => Promise<T>,
  settle: () => Promise<void>,
): Promise<T> {
  const { store, deadline } = request;
  const transaction = new Transaction('joined transaction', request, session, afterCommit);
  const seesTreesAsTheyAre = snapshotCheck(store, session, request.trees);
  let claimed: Claim | undefined;
  try {
    claimed = await transaction.acquire();
    if (claimed !== 'ours' || !(await seesTreesAsTheyAre(transaction.records))) throw new Conflict();
    return await work(transaction);
  } catch (error) {
    if (transaction.hasWritten || claimed === 'unfinished') await abortOnServer(store, session);
    if (claimed === 'unfinished') await settle();
    if (claimed === 'leased') await shortenLeases(store, request.trees);
    if (!(error instanceof Conflict) && serverCode(error) !== WRITE_CONFLICT) throw error;
    await endDeadTransactions(store);
    // Older drivers retry at once.
    await deadline.pause();
    if (!(error instanceof Conflict)) throw error;
    throw new store.driver.MongoServerError({
      message: 'Another writer holds this tree, or has changed it. Retry the transaction.',
      code: WRITE_CONFLICT,
      codeName: 'WriteConflict',
      errorLabels: [TRANSIENT],
    });
  }
}

/**
 * Ends the transaction as a server error would. `session.abortTransaction()` would make the caller's own abort throw,
 * and would let a caller who swallows the error go on writing outside any transaction.
 */
async function abortOnServer(store: Store, session: Session): Promise<void> {
  const alreadyOver = () => {};
  await store.client.db('admin').command({ abortTransaction: 1 }, { session }).catch(alreadyOver);
}
