/** Operations that wait for the same trees, from one call or from many, become one batch. */

import { isBusy } from '../errors.js';
import { enclosingCallbacks } from '../lock/callbacks.js';
import type { Deadline } from '../lock/deadline.js';
import { isUnsettled } from '../lock/types.js';
import { sharingPrefix } from '../plan/needs.js';
import type { Operation } from '../plan/operations.js';
import { getOrAdd } from '../store/lists.js';
import type { Tree } from '../store/place.js';
import { isWriteError, mayBeRefusal } from '../store/server-errors.js';
import type { Store } from '../store/store.js';
import { type Attempt, change, type Verdict } from './change.js';
import type { Context, Outcome } from './context.js';
import { asksFirst } from './rules.js';
import { inTurn, type WithLock } from './turn.js';

export const LARGEST_BATCH = 1000;

/** One call's operations. They can all be loaded together, unless there is only one. */
export interface Job {
  readonly context: Context;
  readonly operations: readonly Operation[];
  readonly deadline: Deadline;
  readonly stopsAtRefusal: boolean;
  /** Is told each outcome in turn. */
  onOutcome(outcome: Outcome): void;
}

interface Caller {
  readonly job: Job;
  resolve(): void;
  reject(error: unknown): void;
}

interface Waiting {
  readonly operation: Operation;
  readonly caller: Caller;
  readonly isCallersLast: boolean;
}

/** How the next change is to be tried. */
interface Approach {
  /** The most operations that it takes. */
  limit: number;
  isCareful?: boolean;
  needsLease?: boolean;
}

/** What calls must have in common to share a change, or nothing for one that cannot. */
function termsOf({ context: { store, session, rules, writeConcern }, deadline }: Job): string | undefined {
  const hasCallbacks = asksFirst(rules) || enclosingCallbacks(store.client).length > 0;
  if (session || hasCallbacks || deadline.isCallers || deadline.signal) return undefined;
  return writeConcern ? JSON.stringify(writeConcern) : '';
}

class Batch {
  private waiting: Waiting[] = [];
  /** How many of them, from the first on, the latest change took on. */
  private taken = 0;

  constructor(
    private readonly trees: readonly Tree[],
    private readonly terms: string | undefined,
    /** Stops others from joining. */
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

  /** Lets the callers of these operations go, with all else that they have waiting. */
  private dismiss(some: readonly Waiting[], farewell: (caller: Caller) => void): void {
    const leaving = new Set(some.map(({ caller }) => caller));
    this.waiting = this.waiting.filter(({ caller }) => !leaving.has(caller));
    for (const caller of leaving) farewell(caller);
  }

  async run(): Promise<void> {
    for (let [first] = this.waiting; first; [first] = this.waiting) {
      const { context, deadline } = first.caller.job;
      const { store, session, writeConcern } = context;
      const request = { store, session, writeConcern, trees: this.trees, deadline };
      try {
        await inTurn(request, (withLock) => this.drain(withLock, deadline));
      } catch (error) {
        // Those who came later wait on, for as long as they may.
        const isOver = ({ caller: { job } }: Waiting) => job.deadline === deadline || job.deadline.remainingMs === 0;
        const errorFor = (job: Job) => (job.deadline === deadline ? error : job.deadline.error());
        this.dismiss(this.waiting.filter(isOver), ({ job, reject }) => reject(errorFor(job)));
      }
    }
    this.close();
  }

  /** Makes one change after another. The server refuses a change whole, so it is halved until the cause is alone. */
  private async drain(withLock: WithLock, deadline: Deadline): Promise<void> {
    let next: Approach = { limit: LARGEST_BATCH };
    while (this.waiting.length > 0) {
      this.taken = 0;
      const verdict = await withLock((lock) => change(lock, this.offer(next)), next.needsLease).catch((error) =>
        this.verdictOn(error),
      );
      if ('outcomes' in verdict) {
        this.deliver(verdict.outcomes);
        deadline.restart();
        next = { limit: Math.max(2, 2 * verdict.outcomes.length) };
      } else if (verdict.retry === 'on other trees') this.dismiss(this.waiting.slice(0, 1), ({ resolve }) => resolve());
      else if (verdict.retry === 'with fewer') next.limit = Math.ceil(this.taken / 2);
      else if (verdict.retry === 'carefully') next.isCareful = true;
      else next = { ...next, limit: 1, needsLease: true };
    }
  }

  /** Called with the lock in hand. Whoever has come while it was awaited is in time. */
  private offer({ limit, isCareful = false }: Approach): Attempt {
    this.close();
    const candidates = this.waiting.slice(0, limit);
    const { store, rules, followUps } = (candidates[0] as Waiting).caller.job.context;
    const operationsOf = (some: readonly Waiting[]) => some.map(({ operation }) => operation);
    const operations = sharingPrefix(store.layout, operationsOf(candidates));
    const stopping = candidates.filter(({ caller, isCallersLast }) => caller.job.stopsAtRefusal && !isCallersLast);
    const take = (count: number) => {
      this.taken = count;
    };
    take(operations.length);
    return { operations, rules, followUps, isCareful, stopsAt: new Set(operationsOf(stopping)), take };
  }

  private verdictOn(error: unknown): Verdict {
    const { taken, waiting } = this;
    const isKnown = !isUnsettled(error);
    if (isBusy(error) && isKnown) throw error;
    // A server's error ends the caller's transaction, so nothing can follow it there.
    if (mayBeRefusal(error) && isKnown && !waiting[0]?.caller.job.context.session?.inTransaction()) {
      if (taken > 1) return { retry: 'with fewer' };
      if (taken === 1 && isWriteError(error)) return { outcomes: [{ refusal: error }] };
    }
    this.dismiss(taken > 0 ? waiting.slice(0, taken) : waiting, ({ reject }) => reject(error));
    return { outcomes: [] };
  }

  private deliver(outcomes: readonly Outcome[]): void {
    const finished = this.waiting.splice(0, outcomes.length).filter(({ caller: { job }, isCallersLast }, index) => {
      const outcome = outcomes[index] as Outcome;
      job.onOutcome(outcome);
      return isCallersLast || ('refusal' in outcome && job.stopsAtRefusal);
    });
    this.dismiss(finished, ({ resolve }) => resolve());
  }
}

/** By trees, the last batch in line, while others may still join it. */
const openBatches = new WeakMap<Store, Map<string, Batch>>();

/** Ends early, with operations left, if the next one turns out to be about other trees. */
export function enqueue(job: Job, trees: readonly Tree[]): Promise<void> {
  const open = getOrAdd(openBatches, job.context.store, () => new Map());
  const [key, terms] = [trees.map((tree) => tree.key).join(), termsOf(job)];
  const last = open.get(key);
  if (last?.takes(job, terms)) return last.join(job);
  const batch: Batch = new Batch(trees, terms, () => open.get(key) === batch && open.delete(key));
  open.set(key, batch);
  const done = batch.join(job);
  void batch.run();
  return done;
}
