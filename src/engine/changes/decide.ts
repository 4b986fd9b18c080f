/** What the loop does about each kind of failure. `docs/architecture.md` has the same as a table. */
import { TreeError, unsupportedWrite } from '../../errors.js';
import { Failure, type FailureKind } from '../lock/failure.js';
import { RETRY_FAULTS_MS, tooLargeForTransaction } from '../lock/lock.js';

/** After so many aborts, mostly by plain updates, a change takes the lease, which cannot be aborted. */
const MOST_ABORTS = 3;
const MOST_UNANSWERED = 3;

/** How an attempt is made. */
export interface Strategy {
  /** The most operations that it takes. */
  readonly size: number;
  /** `'joined'` is the caller's transaction, and `'borrowed'` the lease of the change whose callback makes this one. */
  readonly lock: 'transaction' | 'joined' | 'lease' | 'borrowed';
  /** Whether it may rely on what this process remembers of its last appends. */
  readonly trustsCache: boolean;
  /** Whether the transaction begins by writing the nodes that plain updates keep busy, so that those wait for it. */
  readonly startsAtNodes?: boolean;
}

export interface Situation {
  /** How many operations the failed attempt took on. */
  readonly taken: number;
  /** How often the change has failed in each way, this time included. */
  readonly counts: Readonly<Partial<Record<FailureKind, number>>>;
  /** The time since it first failed in this way. */
  readonly sinceFirstMs: number;
  /** Whether the `transactions` option lets a transaction fall back on the lease. */
  readonly mayLease: boolean;
  /** Whether plain updates have just driven another change of the collection to the lease. */
  readonly isHot: boolean;
}

export interface Decision {
  /**
   * What comes first. `'wait'` is for another writer: it ends dead ones, pauses, and gives up at `lockTimeoutMs`.
   * `'pause'` gives up only at the call's own limit. `'recover'` takes the lease to end an unfinished change.
   */
  readonly first?: 'wait' | 'pause' | 'recover';
  /** How to try again, or the failure to end with. */
  readonly next: Strategy | Failure;
}

const refusal = (error: TreeError): Decision => ({ next: new Failure('refused', error) });

const tooSlow = () =>
  new TreeError(
    'TREE_LIMIT',
    "This change takes longer than the server allows a transaction. Make it in parts, or without transactions: 'always'.",
  );

const noTransaction = (cause: unknown) =>
  Object.assign(
    unsupportedWrite(
      "This transaction spans shards, so it can neither create a collection nor write to a shard with an arbiter. Create the model's collection and the one named like it with _trees, or write outside a transaction.",
    ),
    { cause },
  );

export function decide(failure: Failure, strategy: Strategy, situation: Situation): Decision {
  const { taken, counts, sinceFirstMs, mayLease, isHot } = situation;
  const { lock } = strategy;
  const count = counts[failure.kind] ?? 1;
  const fail = { next: failure };
  const halve = { next: { ...strategy, size: Math.ceil(taken / 2) } };
  const takeLease = lock === 'transaction' && mayLease && { next: { ...strategy, lock: 'lease' as const } };
  // The change around a joined or a borrowed one is what starts again.
  const again = lock === 'joined' || lock === 'borrowed' ? failure : strategy;
  if (failure.written === 'maybe') return fail;

  switch (failure.kind) {
    case 'locked':
    case 'leased':
      return { first: 'wait', next: again };
    case 'unfinished':
      return { first: 'recover', next: again };
    case 'conflict':
      if (lock === 'borrowed') return fail;
      if (lock !== 'transaction') return { first: 'wait', next: again };
      if (takeLease) return count < MOST_ABORTS && !isHot ? { next: strategy } : takeLease;
      return { ...(count % MOST_ABORTS === 0 && { first: 'wait' }), next: { ...strategy, startsAtNodes: true } };
    case 'transient':
      return sinceFirstMs < RETRY_FAULTS_MS ? { first: 'pause', next: strategy } : fail;
    case 'unanswered':
      return count < MOST_UNANSWERED ? { first: 'pause', next: again } : fail;
    case 'stale cache':
      return { next: { ...strategy, trustsCache: false } };
    case 'doubtful batch':
      return halve;
    case 'too large':
      return taken > 1 ? halve : takeLease || refusal(tooLargeForTransaction());
    case 'too slow':
      return takeLease || (taken > 1 ? halve : refusal(tooSlow()));
    case 'no transaction':
      if (takeLease) return takeLease;
      // Taking the lease creates the companion collection.
      if (lock === 'transaction' && count === 1) return { first: 'recover', next: strategy };
      return { next: new Failure('other', noTransaction(failure.cause)) };
    case 'refused':
    case 'rejected':
      // A server's error ends the caller's transaction, so nothing can follow it there.
      return taken > 1 && lock !== 'joined' ? halve : fail;
    case 'other trees':
    case 'time up':
    case 'other':
      return fail;
  }
}
