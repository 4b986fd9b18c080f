/** Takes a change through its locks: waits for this process's earlier writers, and makes attempts until one succeeds. */

import { channel } from 'node:diagnostics_channel';
import { unsupportedWrite } from '../../errors.js';
import { borrow, borrowerOf } from '../lease/borrow.js';
import { underLease } from '../lease/protocol.js';
import { endDeadTransactions, HEARTBEAT_MS } from '../lock/dead-writers.js';
import { causeOf, Failure, type FailureKind, failureOf, isConflict } from '../lock/failure.js';
import { type Callback, enclosingCallbacks, type Lock, type LockRequest } from '../lock/lock.js';
import { shortenLeases } from '../lock/record.js';
import { forCallersRetry, inOwnTransaction, joinTransaction } from '../lock/transaction.js';
import { Deadline, Mutex, waitAmong } from '../lock/waiting.js';
import { watching } from '../lock/watchdog.js';
import type { Session } from '../store/driver.js';
import { perOwner } from '../store/lists.js';
import type { Tree } from '../store/place.js';
import { Reader } from '../store/reader.js';
import type { Progress } from './attempt.js';
import type { Context } from './context.js';
import { decide, type Strategy } from './decide.js';

/** For this long after aborts have made a change fall back on the lease, the next change falls back at its first abort. */
const HOT_MS = 5000;

const reports = channel('mongoose-rational-tree:change');
const mutexOf = perOwner(() => new Mutex());

/** Must commit by itself. */
type Attempt<T> = (lock: Lock, strategy: Strategy) => Promise<T>;

/** Makes the changes of some trees, one after another. */
export class Changer implements Progress {
  /** The lock of a change's first attempt. */
  readonly lock: Strategy['lock'];
  taken = 0;
  namedIds: () => unknown[] = () => [];
  /** The running callback that the write comes from, if it shares that callback's transaction or lease. */
  private readonly callback: Callback | undefined;
  private report: ReturnType<Changer['newReport']>;

  constructor(readonly request: LockRequest) {
    const { store, session } = request;
    const isJoined = session?.inTransaction() === true;
    this.callback = enclosingCallbacks(store.client).find(({ lock }) =>
      isJoined ? lock.session === session : lock.kind === 'lease' && lock.store.namespace === store.namespace,
    );
    const own = store.usesTransactions ? 'transaction' : 'lease';
    this.lock = isJoined ? 'joined' : this.callback ? 'borrowed' : own;
    this.report = this.newReport();
  }

  /** Refuses a change that would need a lease although the `transactions` option rules that out. */
  assertAllowed(): void {
    if (this.request.store.transactions !== 'always' || this.lock === 'transaction' || this.lock === 'joined') return;
    throw unsupportedWrite(
      this.lock === 'lease'
        ? "With transactions: 'always', a tree can be changed only on a replica set or a cluster. This server is standalone."
        : "With transactions: 'always', a tree cannot be changed from a callback of a change that is under the lease.",
    );
  }

  /** Runs `work` as this process's only writer of the trees. */
  exclusively<T>(work: () => Promise<T>): Promise<T> {
    const { store, trees, session, deadline } = this.request;
    store.assertChangeable();
    // A callback has a mutex of its own, as its change has the other. A session carries one command at a time.
    const own = this.callback?.mutex ?? (this.lock === 'joined' && mutexOf(session as Session));
    if (own) return own.run([''], deadline, work);
    return mutexOf(store.client).run(
      trees.map(({ key }) => `${store.namespace} ${key}`),
      deadline,
      work,
    );
  }

  /** The one loop. It runs `attempt` under the lock until it succeeds, or throws a `Failure` when `decide` says so. */
  async run<T>(first: Strategy, attempt: Attempt<T>): Promise<T> {
    const { request } = this;
    const { store, deadline } = request;
    const startedAt = performance.now();
    const counts: Partial<Record<FailureKind, number>> = {};
    const firstAt: typeof counts = {};
    // A slow network can look like a lost command, so each attempt after one is given longer.
    const patience = () => 2 ** (counts.unanswered ?? 0);
    for (let strategy = first; ; ) {
      let failure: Failure;
      try {
        return await watching(request, patience(), (watched) => this.underLock(watched, strategy, attempt));
      } catch (error) {
        failure = failureOf(error);
      }

      const [now, { kind }] = [performance.now(), failure];
      counts[kind] = (counts[kind] ?? 0) + 1;
      firstAt[kind] ??= now;
      const { first: step, next } = decide(failure, strategy, {
        taken: this.taken,
        counts,
        sinceFirstMs: now - firstAt[kind],
        mayLease: store.transactions !== 'always',
        isHot: startedAt - (store.memory.drivenToLeaseAt ?? -HOT_MS) < HOT_MS,
      });
      if (step === 'wait') await wait(request, failure, now - startedAt, next instanceof Failure);
      if (step === 'pause') await deadline.pauseUnlessCallerGivesUp();
      if (step === 'recover') await watching(request, patience(), recover);
      if (next instanceof Failure) throw strategy.lock === 'joined' ? forCallersRetry(store, next) : next;
      if (kind === 'conflict' && next.lock !== strategy.lock) store.memory.drivenToLeaseAt = now;
      strategy = next;
    }
  }

  /** Runs `attempt` once, as the only writer of the trees in all processes. */
  private async underLock<T>(request: LockRequest, strategy: Strategy, attempt: Attempt<T>): Promise<T> {
    const { callback, report } = this;
    [report.lock, this.taken] = [strategy.lock, 0];
    const work = async (lock: Lock) => {
      const [lockedAt, before] = [performance.now(), lock.nodesWritten];
      report.attempts++;
      try {
        return await attempt(lock, strategy);
      } finally {
        report.workMs += performance.now() - lockedAt;
        report.nodesWritten = lock.nodesWritten - before;
      }
    };
    const busyIds = strategy.startsAtNodes ? this.namedIds() : [];
    // That function holds the last attempt's plan, which may fill half of the heap.
    this.namedIds = () => busyIds;
    if (strategy.lock === 'joined') return joinTransaction(request, callback?.lock.afterCommit, work);
    if (callback) return borrow(request, callback, work);
    const borrower = borrowerOf(request);
    if (borrower) await waitAmong(borrower, request.deadline);
    if (strategy.lock === 'lease') return underLease(request, work);
    return inOwnTransaction(request, work, busyIds);
  }

  private newReport() {
    return { lock: this.lock, startedAt: performance.now(), attempts: 0, workMs: 0, nodesWritten: 0 };
  }

  /** Tells the diagnostics channel what a change has come to, and starts counting for the next. */
  publish(operations: number, error?: unknown): void {
    const { lock, startedAt, ...counted } = this.report;
    const { store, trees } = this.request;
    this.report = this.newReport();
    if (!reports.hasSubscribers) return;
    reports.publish({
      collection: store.nodes.collectionName,
      scopes: trees.map((tree) => store.layout.scopeOf(tree)),
      operations,
      lock: lock === 'borrowed' ? 'lease' : lock,
      waitMs: performance.now() - startedAt - counted.workMs,
      ...counted,
      ...(error !== undefined && { nodesWritten: 0, error: causeOf(error) }),
    });
  }
}

async function wait({ store, trees, deadline }: LockRequest, { kind }: Failure, waitedMs: number, isLast: boolean) {
  // Listing the server's sessions is dear, and most waits are short.
  if (isLast || waitedMs > HEARTBEAT_MS / 2) await endDeadTransactions(store);
  if (kind === 'leased') await shortenLeases(store, trees);
  // Older drivers retry the caller's transaction at once, so there is a pause ahead of the error too.
  await (isLast ? deadline.pause() : deadline.pauseOrGiveUp());
}

/** Taking the lease settles an earlier holder's note. If this lease is lost too, the next attempt finds the note again. */
function recover(request: LockRequest): Promise<void> {
  return underLease(request, async () => {}).catch((error) => (isConflict(error) ? undefined : Promise.reject(error)));
}

/** Runs work of any length as the only writer of the trees. It takes the lease, unless it joins the caller's transaction. */
export async function withLock<T>(
  { store, session, writeConcern, limits }: Pick<Context, 'store' | 'session' | 'writeConcern' | 'limits'>,
  trees: readonly Tree[],
  work: (reader: Reader, lock: Lock) => Promise<T>,
): Promise<T> {
  limits.signal?.throwIfAborted();
  const changer = new Changer({ store, session, writeConcern, trees, deadline: new Deadline(store, limits) });
  const first = { size: 1, lock: changer.lock === 'transaction' ? 'lease' : changer.lock, trustsCache: false } as const;
  const attempt = (lock: Lock) => work(new Reader(lock.store, lock.session, { trees }), lock);
  try {
    const result = await changer.exclusively(() => changer.run(first, attempt));
    changer.publish(1);
    return result;
  } catch (error) {
    changer.publish(1, failureOf(error));
    throw causeOf(error);
  }
}
