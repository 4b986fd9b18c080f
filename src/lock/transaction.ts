/** The lock on a replica set: a transaction whose first write is the tree's record. */
import { randomUUID } from 'node:crypto';
import { serverCode, TreeError } from '../errors.js';
import type { Session, Store } from '../store/store.js';
import { type Hold, type Intent, type LockRequest, NODES_PER_TRANSACTION, TooLarge } from './hold.js';
import { recover } from './lease.js';
import { acknowledged, assertKnownFormat, claim, claimIfIdle, highestStamp } from './record.js';
import { Contention } from './waiting.js';

const TRANSIENT = 'TransientTransactionError';
const UNKNOWN_COMMIT = 'UnknownTransactionCommitResult';
const WRITE_CONFLICT = 112;
const WRITE_CONCERN_TIMEOUT = 64;
const OUTLIVED_ITS_LIMIT = 290;
const TOO_LARGE_FOR_CACHE = 388;
/** Long enough for an election, and apart from `lockTimeoutMs`, which is about other writers. */
const RETRY_FAULTS_MS = 60_000;

/** A lease holder died and left a note, which must be settled outside any transaction. */
class UnfinishedChange extends Contention {}

class Transaction implements Hold {
  readonly keys: ReadonlySet<string>;
  readonly isTransaction = true;
  readonly writeOptions: { session: Session };
  hasWritten = false;
  previousStamp: number | undefined;
  private reservedStamp: number | undefined;

  constructor(
    readonly store: Store,
    keys: readonly string[],
    session: Session,
    readonly afterCommit: Hold['afterCommit'],
  ) {
    this.keys = new Set(keys);
    this.writeOptions = { session };
  }

  async acquire(): Promise<number> {
    const owner = randomUUID();
    const keys = [...this.keys];
    const stamps =
      keys.length === 1 && (await claimIfIdle(this.store, keys[0] as string, owner, this.writeOptions.session));
    if (stamps) {
      [this.previousStamp, this.reservedStamp] = stamps;
      return this.reservedStamp;
    }
    const records = await claim(this.store, keys, owner, this.writeOptions);
    assertKnownFormat(this.store, records);
    if (records.some((record) => record.owner !== owner)) throw new Contention();
    if (records.some((record) => record.note)) throw new UnfinishedChange();
    this.reservedStamp = highestStamp(records);
    return this.reservedStamp;
  }

  async nextStamp(): Promise<number> {
    const stamp = this.reservedStamp ?? (await this.acquire());
    this.forgetStamp();
    return stamp;
  }

  forgetStamp(): void {
    this.reservedStamp = undefined;
  }

  async check(): Promise<void> {
    // The server fails the next command of a transaction that it has given up.
  }

  async protect<T>(_intent: Intent, write: () => Promise<T>, finish: () => Promise<void>): Promise<T> {
    this.hasWritten = true;
    const value = await write();
    await finish();
    return value;
  }
}

function hasLabel(error: unknown, label: string): boolean {
  return (error as { hasErrorLabel?(label: string): boolean } | null)?.hasErrorLabel?.(label) === true;
}

async function commit({ patience }: LockRequest, session: Session): Promise<void> {
  const giveUpAt = performance.now() + RETRY_FAULTS_MS;
  for (;;) {
    try {
      await session.commitTransaction();
      return;
    } catch (error) {
      const mayRetry = hasLabel(error, UNKNOWN_COMMIT) && serverCode(error) !== WRITE_CONCERN_TIMEOUT;
      if (!mayRetry || performance.now() > giveUpAt) throw error;
      await patience.pause();
    }
  }
}

/** Runs `work` in a transaction of the plugin's own, as often as it takes. */
export async function inOwnTransaction<T>(
  request: LockRequest,
  keys: readonly string[],
  work: (hold: Hold) => Promise<T>,
): Promise<{ value: T; afterCommit: Hold['afterCommit'] }> {
  const { store, patience } = request;
  const session = store.client.startSession();
  let firstFaultAt: number | undefined;
  try {
    for (;;) {
      const transaction = new Transaction(store, keys, session, []);
      session.startTransaction({
        readPreference: 'primary',
        readConcern: { level: 'local' },
        ...acknowledged(store, request.writeConcern),
      });
      try {
        await transaction.acquire();
        const value = await work(transaction);
        await commit(request, session);
        passOnCausality(session, request.session);
        return { value, afterCommit: transaction.afterCommit };
      } catch (error) {
        if (session.inTransaction()) await session.abortTransaction();
        const code = serverCode(error);
        if (code === OUTLIVED_ITS_LIMIT || code === TOO_LARGE_FOR_CACHE) throw new TooLarge();
        if (error instanceof UnfinishedChange) {
          await recover(request, keys);
        } else if (error instanceof Contention || code === WRITE_CONFLICT) {
          await patience.pauseOrGiveUp();
        } else {
          firstFaultAt ??= performance.now();
          if (!hasLabel(error, TRANSIENT) || performance.now() - firstFaultAt > RETRY_FAULTS_MS) throw error;
          await patience.pause();
        }
      }
    }
  } finally {
    await session.endSession();
  }
}

/** Lets a caller's causally consistent session read what the plugin's session wrote. */
function passOnCausality(from: Session, to: Session | undefined): void {
  if (from.clusterTime) to?.advanceClusterTime(from.clusterTime);
  if (from.operationTime) to?.advanceOperationTime(from.operationTime);
}

/** Runs `work` once in a transaction that is someone else's to commit or retry. */
export async function joinTransaction<T>(
  request: LockRequest,
  session: Session,
  keys: readonly string[],
  afterCommit: Hold['afterCommit'],
  work: (hold: Hold) => Promise<T>,
): Promise<T> {
  const { store, patience } = request;
  const transaction = new Transaction(store, keys, session, afterCommit);
  try {
    await transaction.acquire();
    return await work(transaction);
  } catch (error) {
    if (transaction.hasWritten || error instanceof UnfinishedChange) await abortOnServer(store, session);
    if (error instanceof UnfinishedChange) await recover(request, keys);
    if (error instanceof TooLarge) {
      throw new TreeError(
        'TREE_LIMIT',
        `This change is too large for a transaction, which holds ${NODES_PER_TRANSACTION} nodes, or fewer that are very deep. Make it outside the transaction.`,
      );
    }
    if (!(error instanceof Contention) && serverCode(error) !== WRITE_CONFLICT) throw error;
    // Older drivers retry at once.
    await patience.pause();
    if (!(error instanceof Contention)) throw error;
    throw new store.driver.MongoServerError({
      message: 'Another writer holds this tree. Retry the transaction.',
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
