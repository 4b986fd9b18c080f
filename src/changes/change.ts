/** One change, under the lock: load, plan, check the limits, ask the application, write. */
import { runCallback } from '../lock/callbacks.js';
import { type Lock, tooLargeForTransaction } from '../lock/types.js';
import type { Effect, Operation } from '../plan/operations.js';
import type { Plan } from '../plan/plan.js';
import { type Step, stepsFor } from '../plan/steps.js';
import { Reader } from '../store/reader.js';
import { write } from '../write/write.js';
import type { Outcome, Rules } from './context.js';
import { type Extent, measure, passedLimit } from './limits.js';
import { loadAndPlan } from './load.js';
import { outcomesOf } from './outcomes.js';
import { rememberAppends } from './recent-appends.js';
import { askRules, asksFirst, runsDeleteHooks, subtreeRows } from './rules.js';
import { explained, refusalOfShardKey } from './shard-key.js';

export interface Attempt {
  readonly operations: readonly Operation[];
  readonly rules: Rules;
  readonly isCareful: boolean;
  /** The operations that more of an ordered call follows. */
  readonly stopsAt: ReadonlySet<Operation>;
  /** How many of the operations it has taken on. */
  size: number;
}

export type Verdict =
  | {
      readonly outcomes: readonly Outcome[];
      /** Only for a change that is to be committed: what is due once it is. */
      readonly made?: { readonly afterCommit: Lock['afterCommit']; remember(): void };
    }
  | { readonly retry: 'with fewer' | 'under the lease' | 'carefully' | 'on other trees' };

const refused = (refusal: unknown): Verdict => ({ outcomes: [{ refusal }] });

/** Makes one change of as many of the operations as fit. `asked` is the rules that have yet to have their say. */
export async function change(lock: Lock, attempt: Attempt, asked: Rules = attempt.rules): Promise<Verdict> {
  const { store, session } = lock;

  const plan = await loadAndPlan({ ...attempt, store, session, lock }, attempt.operations);
  if (!plan) return { retry: 'on other trees' };
  attempt.size = plan.effects.length;
  const first = plan.effects[0] as Effect;
  if (attempt.size === 1 && first.refusal) return refused(first.refusal);

  const steps = stepsFor(plan);
  const extent = await measure(new Reader(store, session), plan, steps);
  const obstacle = await obstacleTo(lock, plan, steps, extent);
  if (obstacle) return obstacle;

  const { refusal, hasWritten, removed } = await consult(lock, attempt.rules, asked, first);
  if (refusal) return refused(refusal);
  // A new plan may nest other nodes, so `canNest` is asked about it, once. `beforeMove` has had its say.
  if (hasWritten) return change(lock, attempt, asked === attempt.rules ? { ...asked, beforeMove: undefined } : {});

  const remember = rememberAppends(lock, plan);
  const how = { largestTerm: extent.largestTerm, isCareful: attempt.isCareful };
  const written = await write(lock, plan, steps, how).catch((error) => Promise.reject(explained(error, steps)));
  if (!written) return { retry: 'carefully' };
  const afterCommit = lock.kind === 'own transaction' ? lock.afterCommit : undefined;
  return { outcomes: outcomesOf(plan, written, removed), made: { afterCommit, remember: () => remember(written) } };
}

/** What keeps a plan from being written as it is, under this lock. */
async function obstacleTo(
  lock: Lock,
  { effects }: Plan,
  steps: readonly Step[],
  extent: Extent,
): Promise<Verdict | undefined> {
  const { store, session, kind } = lock;
  const isTooLarge = !extent.fitsTransaction && kind !== 'lease';
  if ((isTooLarge || extent.mightPassLimits) && effects.length > 1) return { retry: 'with fewer' };
  if (isTooLarge) return kind === 'own transaction' ? { retry: 'under the lease' } : refused(tooLargeForTransaction());
  const limit = extent.mightPassLimits ? await passedLimit(new Reader(store, session), steps) : undefined;
  const refusal = limit ?? (await refusalOfShardKey(store, steps));
  return refusal && refused(refusal);
}

/** Runs the application's callbacks. An operation that they have a say in has the batch to itself. */
async function consult(lock: Lock, rules: Rules, asked: Rules, effect: Effect) {
  const { session, store } = lock;
  const hasHooks = runsDeleteHooks(rules, effect.operation);
  const dropped = rules.beforeRemove && effect.dropped;
  const removed = hasHooks ? await subtreeRows(new Reader(store, session), effect.rows) : dropped;
  let refusal: Error | undefined;
  const ask = async () => {
    refusal = await askRules(asked, effect, session);
    if (removed) await asked.beforeRemove?.(removed);
  };
  const hasQuestions = removed !== undefined || (asksFirst(asked) && effect.needsOwnBatch);
  const hasWritten = hasQuestions && (await runCallback(lock, ask));
  return { refusal, hasWritten, removed };
}
