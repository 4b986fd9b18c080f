/** Operations that wait for the same trees, from one call or from many, become one batch. */

import { TreeError } from '../errors.js';
import { enclosingCallbacks } from '../lock/callbacks.js';
import type { Deadline } from '../lock/deadline.js';
import { type Failure, failureOf, maybeWritten } from '../lock/failure.js';
import { sharingPrefix } from '../plan/needs.js';
import type { Operation } from '../plan/operations.js';
import type { Tree } from '../store/place.js';
import { attempt, type Offer } from './attempt.js';
import type { Context, Outcome } from './context.js';
import type { Strategy } from './decide.js';
import { Progress } from './progress.js';
import { asksFirst } from './rules.js';
import { run } from './run.js';
import { Turn } from './turn.js';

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
  const hasCallbacks = asksFirst(rules) || enclosingCallbacks(store.client).length > 0;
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
      const turn = new Turn({ store, session, writeConcern, trees: this.trees, deadline });
      let progress = new Progress(turn.lock);
      try {
        turn.assertAllowed();
        await turn.take(async () => {
          for (let size = LARGEST_BATCH; this.waiting.length > 0; progress = new Progress(turn.lock))
            size = Math.max(2, 2 * (await this.change(turn, size, progress)));
        });
      } catch (error) {
        // The first caller's wait has ended. Those who came later wait on, for as long as they may.
        const failure = failureOf(error);
        const over = this.waiting.filter(
          ({ caller: { job } }) => job.deadline === deadline || job.deadline.remainingMs === 0,
        );
        progress.publish(turn.request, over.length, failure);
        this.dismiss(over, ({ job, reject }) => reject(job.deadline === deadline ? failure : job.deadline.error()));
      }
    }
    this.close();
  }

  /** Makes one change of at most so many operations, tells their callers, and returns how many had an outcome. */
  private async change(turn: Turn, size: number, progress: Progress): Promise<number> {
    const { request, lock } = turn;
    let outcomes: readonly Outcome[] = [];
    try {
      const first = { size, lock, trustsCache: true };
      outcomes = await run(turn, first, progress, (held, strategy) => attempt(held, this.offer(strategy), progress));
    } catch (error) {
      const failure = failureOf(error);
      if (failure.kind === 'time up') throw failure;
      if (this.isOutcome(failure, turn, progress)) outcomes = [{ refusal: failure.cause }];
      else this.fail(failure, turn, progress);
    }
    const [only] = outcomes.length === 1 ? outcomes : [];
    if (outcomes.length > 0)
      progress.publish(request, outcomes.length, only && 'refusal' in only ? only.refusal : undefined);
    this.deliver(outcomes);
    if (outcomes.length > 0) request.deadline.restart();
    return outcomes.length;
  }

  /** Whether a failure is one operation's refusal, after which its call can go on. A server's error ends a transaction. */
  private isOutcome({ kind, cause }: Failure, { lock }: Turn, { taken }: Progress): boolean {
    return kind === 'refused' && taken === 1 && (lock !== 'joined' || cause instanceof TreeError);
  }

  private fail(failure: Failure, { request }: Turn, progress: Progress): void {
    const isElsewhere = failure.kind === 'other trees';
    // An attempt that never got the lock has taken no operation, and its error goes to every waiting caller.
    const failed = this.waiting.slice(0, isElsewhere ? 1 : progress.taken || undefined);
    if (!isElsewhere) progress.publish(request, failed.length, failure);
    this.dismiss(failed, ({ reject }) => reject(failure));
  }

  /** Closes the batch to new callers. Those who joined while the lock was awaited are included. */
  private offer({ size, trustsCache }: Strategy): Offer {
    this.close();
    const candidates = this.waiting.slice(0, size);
    const { store, rules, followUps } = (candidates[0] as Waiting).caller.job.context;
    const operationsOf = (some: readonly Waiting[]) => some.map(({ operation }) => operation);
    const operations = sharingPrefix(store.layout, operationsOf(candidates));
    const stopping = candidates.filter(({ caller, isCallersLast }) => caller.job.stopsAtRefusal && !isCallersLast);
    const authors = candidates.map(({ caller }) => caller.job.context);
    return { operations, authors, rules, followUps, trustsCache, stopsAt: new Set(operationsOf(stopping)) };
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
class OpenBatches extends Map<string, Batch> {}

/** Rejects with a `Failure`, which is of the kind `'other trees'` if an operation that is left must be queued elsewhere. */
export function enqueue(job: Job, trees: readonly Tree[]): Promise<void> {
  const open = job.context.store.state.of(OpenBatches);
  const [key, terms] = [trees.map((tree) => tree.key).join(), termsOf(job)];
  const last = open.get(key);
  if (last?.takes(job, terms)) return last.join(job);
  const batch: Batch = new Batch(trees, terms, () => open.get(key) === batch && open.delete(key));
  open.set(key, batch);
  const done = batch.join(job);
  void batch.run();
  return done;
}
