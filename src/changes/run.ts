/** The one loop. It makes attempts at a change until one succeeds, or `decide` says to fail. */
import { underLease } from '../lease/protocol.js';
import { endDeadTransactions, HEARTBEAT_MS } from '../lock/dead-writers.js';
import { Failure, type FailureKind, failureOf, isConflict } from '../lock/failure.js';
import { shortenLeases } from '../lock/record.js';
import { forCallersRetry } from '../lock/transaction.js';
import type { Lock, LockRequest } from '../lock/types.js';
import { watching } from '../lock/watchdog.js';
import { decide, type Strategy } from './decide.js';
import type { Progress } from './progress.js';
import type { Turn } from './turn.js';

/** For this long after aborts have made a change fall back on the lease, the next change falls back at its first abort. */
const HOT_MS = 5000;

class Contention {
  drivenToLeaseAt = Number.NEGATIVE_INFINITY;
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

/** Runs `attempt` under the lock until it succeeds. It must commit by itself. An error that ends the loop is a `Failure`. */
export async function run<T>(
  turn: Turn,
  first: Strategy,
  progress: Progress,
  attempt: (lock: Lock, strategy: Strategy) => Promise<T>,
): Promise<T> {
  const { request } = turn;
  const { store, deadline } = request;
  const [startedAt, contention] = [performance.now(), store.state.of(Contention)];
  const counts: Partial<Record<FailureKind, number>> = {};
  const firstAt: typeof counts = {};
  for (let strategy = first; ; ) {
    // A slow network can look like a lost command, so each attempt after one is given longer.
    const watched = <R>(work: (request: LockRequest) => Promise<R>) =>
      watching(request, 2 ** (counts.unanswered ?? 0), work);
    const work = (lock: Lock) => progress.measure(lock, () => attempt(lock, strategy));
    let failure: Failure;
    try {
      return await watched((each) => turn.withLock(each, strategy, progress, work));
    } catch (error) {
      failure = failureOf(error);
    }

    const [now, { kind }] = [performance.now(), failure];
    counts[kind] = (counts[kind] ?? 0) + 1;
    firstAt[kind] ??= now;
    const { first: step, next } = decide(failure, strategy, {
      taken: progress.taken,
      counts,
      sinceFirstMs: now - firstAt[kind],
      mayLease: store.transactions !== 'always',
      isHot: startedAt - contention.drivenToLeaseAt < HOT_MS,
    });
    if (step === 'wait') await wait(request, failure, now - startedAt, next instanceof Failure);
    if (step === 'pause') await deadline.pauseUnlessCallerGivesUp();
    if (step === 'recover') await watched(recover);
    if (next instanceof Failure) throw strategy.lock === 'joined' ? forCallersRetry(store, next) : next;
    if (kind === 'conflict' && next.lock !== strategy.lock) contention.drivenToLeaseAt = now;
    strategy = next;
  }
}
