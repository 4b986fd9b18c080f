/** Operations that wait for the same trees, from one call or from many, become one batch. */

import { isBusy } from '../errors.js';
import { enclosingCallbacks } from '../lock/callbacks.js';
import type { Deadline } from '../lock/deadline.js';
import { isUnsettled } from '../lock/lease.js';
import { inTurn, type WithLock } from '../lock/lock.js';
import type { Lock } from '../lock/types.js';
import { sharingPrefix } from '../plan/needs.js';
import type { Operation } from '../plan/operations.js';
import { recover } from '../repair/recover.js';
import { getOrAdd } from '../store/lists.js';
import type { Tree } from '../store/place.js';
import { isRefusal, isWriteError } from '../store/server-errors.js';
import type { Store } from '../store/store.js';
import { type Attempt, change, type Verdict } from './change.js';
import type { Context, Outcome } from './context.js';
import { asksFirst } from './rules.js';

export const LARGEST_BATCH = 1000;

/** One call's operations. */
export interface Job {
  readonly context: Context;
  readonly operations: readonly Operation[];
  readonly deadline: Deadline;
  readonly stopsAtRefusal: boolean;
  /** Is told each outcome in turn. */
  settle(outcome: Outcome): void;
}

interface Member extends Job {
  settled: number;
  resolve(): void;
  reject(error: unknown): void;
}

/** How the next change is to be tried. */
interface Approach {
  /** The most operations that it takes. */
  limit: number;
  /** Without what this process remembers of its last appends. */
  isCareful?: boolean;
  needsLease?: boolean;
}

/** What calls must have in common to share a change, or nothing for one that cannot. */
function termsOf({ context: { store, session, rules, writeConcern }, deadline }: Job): string | undefined {
  const hasCallbacks = asksFirst(rules) || enclosingCallbacks(store.client).length > 0;
  if (session || hasCallbacks || deadline.isCallers || deadline.signal) return undefined;
  return JSON.stringify(writeConcern ?? null);
}

class Batch {
  private members: Member[] = [];
  private size = 0;

  constructor(
    private readonly trees: readonly Tree[],
    private readonly terms: string | undefined,
    /** Stops others from joining. */
    private readonly close: () => void,
  ) {}

  takes(job: Job, terms: string | undefined): boolean {
    return terms !== undefined && terms === this.terms && this.size + job.operations.length <= LARGEST_BATCH;
  }

  join(job: Job): Promise<void> {
    this.size += job.operations.length;
    return new Promise((resolve, reject) => this.members.push({ settled: 0, resolve, reject, ...job }));
  }

  private dismiss(leaving: readonly Member[], farewell: (member: Member) => void): void {
    const gone = new Set(leaving);
    this.members = this.members.filter((member) => !gone.has(member));
    for (const member of gone) farewell(member);
  }

  async run(): Promise<void> {
    for (let [first] = this.members; first; [first] = this.members) {
      const { context, deadline } = first;
      try {
        await inTurn({ ...context, trees: this.trees, deadline, recovery: recover }, (withLock) =>
          this.drain(withLock, deadline),
        );
      } catch (error) {
        // Those who came later wait on, for as long as they may.
        const failed = this.members.filter((each) => each.deadline === deadline || each.deadline.remainingMs === 0);
        this.dismiss(failed, ({ reject }) => reject(error));
      }
    }
    this.close();
  }

  /** Makes one change after another. The server refuses a change whole, so it is halved until the cause is alone. */
  private async drain(withLock: WithLock, deadline: Deadline): Promise<void> {
    let next: Approach = { limit: LARGEST_BATCH };
    while (this.members.length > 0) {
      const { verdict, owners } = await this.attempt(withLock, next);
      if ('outcomes' in verdict) {
        this.settle(verdict, owners);
        deadline.restart();
        next = { limit: Math.max(2, 2 * verdict.outcomes.length) };
      } else if (verdict.retry === 'on other trees') this.dismiss(owners.slice(0, 1), ({ resolve }) => resolve());
      else if (verdict.retry === 'with fewer') next.limit = Math.ceil(owners.length / 2);
      else if (verdict.retry === 'carefully') next.isCareful = true;
      else next = { ...next, limit: 1, needsLease: true };
    }
  }

  /** Tries one change of the operations that are waiting. `owners` has the caller of each that it took on. */
  private async attempt(withLock: WithLock, { limit, isCareful = false, needsLease }: Approach) {
    let waiting: { owner: Member; operation: Operation }[] = [];
    let attempt: Attempt | undefined;
    const owners = () => waiting.slice(0, attempt?.size).map(({ owner }) => owner);
    const underLock = async (lock: Lock) => {
      // Whoever has come while the lock was awaited is in time.
      this.close();
      const { members } = this;
      waiting = members.flatMap((owner) =>
        owner.operations.slice(owner.settled).map((operation) => ({ owner, operation })),
      );
      const candidates = waiting.slice(0, limit).map(({ operation }) => operation);
      const operations = sharingPrefix(lock.store.layout, candidates);
      const stopsAt = new Set(members.flatMap((each) => (each.stopsAtRefusal ? each.operations.slice(0, -1) : [])));
      attempt = {
        operations,
        rules: (members[0] as Member).context.rules,
        isCareful,
        stopsAt,
        size: operations.length,
      };
      const verdict = await change(lock, attempt);
      if (!('made' in verdict)) lock.discard();
      return verdict;
    };
    const verdict = await withLock(underLock, needsLease).catch((error) => this.verdictOn(error, owners()));
    return { verdict, owners: owners() };
  }

  private verdictOn(error: unknown, owners: readonly Member[]): Verdict {
    const isKnown = !isUnsettled(error);
    if (isBusy(error) && isKnown) throw error;
    // A server's error ends the caller's transaction, so nothing can follow it there.
    if (isRefusal(error) && isKnown && !owners[0]?.context.session?.inTransaction()) {
      if (owners.length > 1) return { retry: 'with fewer' };
      if (owners.length === 1 && isWriteError(error)) return { outcomes: [{ refusal: error }] };
    }
    this.dismiss(owners.length > 0 ? owners : this.members, ({ reject }) => reject(error));
    return { outcomes: [] };
  }

  private settle({ outcomes, made }: Extract<Verdict, { outcomes: unknown }>, owners: Member[]): void {
    made?.remember();
    owners[0]?.context.followUps.push(...(made?.afterCommit ?? []));
    const finished = outcomes.flatMap((outcome, index) => {
      const owner = owners[index] as Member;
      owner.settle(outcome);
      return ++owner.settled === owner.operations.length || ('refusal' in outcome && owner.stopsAtRefusal) ? owner : [];
    });
    this.dismiss(finished, ({ resolve }) => resolve());
  }
}

/** By trees, the last batch in line, while others may still join it. */
const openBatches = new WeakMap<Store, Map<string, Batch>>();

/** Ends early, with operations unsettled, if the next one turns out to be about other trees. */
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
