/** Operations that wait for the same trees, from one call or from many, become one batch. */

import { TreeError } from '../../errors.js';
import { type Failure, failureOf, maybeWritten } from '../lock/failure.js';
import { enclosingCallbacks } from '../lock/lock.js';
import type { Deadline } from '../lock/waiting.js';
import { sharingPrefix } from '../plan/needs.js';
import type { Operation } from '../plan/operations.js';
import { perOwner } from '../store/lists.js';
import type { Tree } from '../store/place.js';
import { attempt, type Offer } from './attempt.js';
import { asksFirst } from './callbacks.js';
import { Changer } from './change.js';
import type { Context, Outcome } from './context.js';
import type { Strategy } from './decide.js';

export const LARGEST_BATCH = 1000;

/** One call's operations. They can all be loaded together, unless there is only one. */
export interface Job {
  readonly context: Context;
  readonly operations: readonly Operation[];
  readonly deadline: Deadline;
  readonly stopsAtRefusal: boolean;
  /** Gets each operation's outcome, in order. */
  onOutcome(outcome: Outcome): void;
}

interface Caller {
  readonly job: Job;
  resolve(): void;
  reject(failure: Failure): void;
}

interface Waiting {
  readonly operation: Operation;
  readonly caller: Caller;
  readonly isCallersLast: boolean;
}

/** Calls share a change only if they have the same terms. Returns undefined for a call that shares with none. */
function termsOf({ context: { store, session, rules, writeConcern }, deadline }: Job): string | undefined {
  const hasCallbacks = asksFirst(store, rules) || enclosingCallbacks(store.client).length > 0;
  if (session || hasCallbacks || Number.isFinite(deadline.callersLimitMs) || deadline.signal) return undefined;
  return writeConcern ? JSON.stringify(writeConcern) : '';
}

class Batch {
  private waiting: Waiting[] = [];

  constructor(
    private readonly trees: readonly Tree[],
    private readonly terms: string | undefined,
    /** Closes the batch to new callers. */
    private readonly close: () => void,
  ) {}

  takes({ operations }: Job, terms: string | undefined): boolean {
    return terms !== undefined && terms === this.terms && this.waiting.length + operations.length <= LARGEST_BATCH;
  }

  join(job: Job): Promise<void> {
    return new Promise((resolve, reject) => {
      const caller = { job, resolve, reject };
      for (const operation of job.operations)
        this.waiting.push({ operation, caller, isCallersLast: operation === job.operations.at(-1) });
    });
  }

  /** Settles the calls that these operations belong to, and drops their other operations. */
  private dismiss(some: readonly Waiting[], settle: (caller: Caller) => void): void {
    const leaving = new Set(some.map(({ caller }) => caller));
    this.waiting = this.waiting.filter(({ caller }) => !leaving.has(caller));
    for (const caller of leaving) settle(caller);
  }

  async run(): Promise<void> {
    for (let [first] = this.waiting; first; [first] = this.waiting) {
      const { context, deadline } = first.caller.job;
      const { store, session, writeConcern } = context;
      const changer = new Changer({ store, session, writeConcern, trees: this.trees, deadline });
      try {
        changer.assertAllowed();
        await changer.exclusively(async () => {
          for (let size = LARGEST_BATCH; this.waiting.length > 0; )
            size = Math.max(2, 2 * (await this.change(changer, size)));
        });
      } catch (error) {
        // The first caller's wait has ended. Those who came later wait on, for as long as they may.
        const failure = failureOf(error);
        const over = this.waiting.filter(
          ({ caller: { job } }) => job.deadline === deadline || job.deadline.remainingMs === 0,
        );
        changer.publish(over.length, failure);
        this.dismiss(over, ({ job, reject }) => reject(job.deadline === deadline ? failure : job.deadline.error()));
      }
    }
    this.close();
  }

  /** Makes one change of at most so many operations, tells their callers, and returns how many had an outcome. */
  private async change(changer: Changer, size: number): Promise<number> {
    const { request, lock } = changer;
    let outcomes: readonly Outcome[];
    try {
      const first = { size, lock, trustsCache: true };
      outcomes = await changer.run(first, (held, strategy) => attempt(held, this.offer(strategy), changer));
    } catch (error) {
      const failure = failureOf(error);
      const { kind, cause } = failure;
      if (kind === 'time up') throw failure;
      // After one operation's refusal its call can go on, unless a server's error has ended the caller's transaction.
      if (kind !== 'refused' || changer.taken !== 1 || (lock === 'joined' && !(cause instanceof TreeError)))
        return this.fail(failure, changer);
      outcomes = [{ refusal: cause }];
    }
    const [only] = outcomes.length === 1 ? outcomes : [];
    changer.publish(outcomes.length, only && 'refusal' in only ? only.refusal : undefined);
    this.deliver(outcomes);
    request.deadline.restart();
    return outcomes.length;
  }

  private fail(failure: Failure, changer: Changer): 0 {
    const isElsewhere = failure.kind === 'other trees';
    // An attempt that never got the lock has taken no operation, and its error goes to every waiting caller.
    const failed = this.waiting.slice(0, isElsewhere ? 1 : changer.taken || undefined);
    if (!isElsewhere) changer.publish(failed.length, failure);
    this.dismiss(failed, ({ reject }) => reject(failure));
    return 0;
  }

  /** Closes the batch to new callers. Those who joined while the lock was awaited are included. */
  private offer({ size, trustsCache }: Strategy): Offer {
    this.close();
    const candidates = this.waiting.slice(0, size);
    const { store, followUps } = (candidates[0] as Waiting).caller.job.context;
    const operationsOf = (some: readonly Waiting[]) => some.map(({ operation }) => operation);
    const operations = sharingPrefix(store.layout, operationsOf(candidates));
    const stopping = candidates.filter(({ caller, isCallersLast }) => caller.job.stopsAtRefusal && !isCallersLast);
    const authors = candidates.map(({ caller }) => caller.job.context);
    return { operations, authors, followUps, trustsCache, stopsAt: new Set(operationsOf(stopping)) };
  }

  /** A caller that cannot be told its outcome gets the error, once it has been told the rest. Nobody else does. */
  private deliver(outcomes: readonly Outcome[]): void {
    const errors = new Map<Caller, Failure>();
    const finished = this.waiting.splice(0, outcomes.length).filter(({ caller, isCallersLast }, index) => {
      const outcome = outcomes[index] as Outcome;
      try {
        caller.job.onOutcome(outcome);
      } catch (error) {
        if (!errors.has(caller)) errors.set(caller, maybeWritten(error));
      }
      return isCallersLast || errors.has(caller) || ('refusal' in outcome && caller.job.stopsAtRefusal);
    });
    this.dismiss(finished, (caller) => {
      const failure = errors.get(caller);
      return failure ? caller.reject(failure) : caller.resolve();
    });
  }
}

/** By the keys of their trees, the batches that new callers may still join. */
const openBatchesOf = perOwner(() => new Map<string, Batch>());

/** Rejects with a `Failure`, which is of the kind `'other trees'` if an operation that is left must be queued elsewhere. */
export function enqueue(job: Job, trees: readonly Tree[]): Promise<void> {
  const open = openBatchesOf(job.context.store);
  const [key, terms] = [trees.map((tree) => tree.key).join(), termsOf(job)];
  const last = open.get(key);
  if (last?.takes(job, terms)) return last.join(job);
  const batch: Batch = new Batch(trees, terms, () => open.get(key) === batch && open.delete(key));
  open.set(key, batch);
  const done = batch.join(job);
  void batch.run();
  return done;
}
