/** One change, from the lock to the commit. */
import { type Lock, tooLargeForTransaction } from '../lock/types.js';
import { stepsFor } from '../plan/draft-steps.js';
import type { Effect, Operation } from '../plan/operations.js';
import type { Plan } from '../plan/plan.js';
import type { Step } from '../plan/steps.js';
import { Reader } from '../store/reader.js';
import { write } from '../write/write.js';
import type { Context, Outcome } from './context.js';
import { type Extent, measure, passedLimit } from './limits.js';
import { loadAndPlan } from './load.js';
import { outcomesOf } from './outcomes.js';
import { rememberAppends } from './recent-appends.js';
import { consult } from './rules.js';
import { explained, refusalOfShardKey } from './shard-key.js';

/** The operations that the queue offers to one change. */
export interface Attempt extends Pick<Context, 'rules' | 'followUps'> {
  readonly operations: readonly Operation[];
  /** The operations that more of an ordered call follows. */
  readonly stopsAt: ReadonlySet<Operation>;
  /** Whether to do without what this process remembers of its last appends. */
  readonly isCareful: boolean;
  /** Tells the queue how many of them the change takes on, so that an error reaches only their callers. */
  take(count: number): void;
}

export type Verdict =
  | { readonly outcomes: readonly Outcome[] }
  | { readonly retry: 'with fewer' | 'under the lease' | 'carefully' | 'on other trees' };

const refused = (refusal: unknown): Verdict => ({ outcomes: [{ refusal }] });

/** Makes one change of as many of the operations as fit. It starts again if the application's callbacks have written. */
export async function change(lock: Lock, attempt: Attempt, restarts = 0): Promise<Verdict> {
  const { store, session } = lock;
  const { operations, rules, stopsAt, isCareful } = attempt;

  const plan = await loadAndPlan({ store, session, lock, rules, stopsAt, isCareful }, operations);
  if (!plan) return { retry: 'on other trees' };
  attempt.take(plan.effects.length);
  const first = plan.effects[0] as Effect;
  if (plan.effects.length === 1 && first.refusal) return refused(first.refusal);

  const steps = stepsFor(plan);
  const extent = await measure(new Reader(store, session), plan, steps);
  const obstacle = await obstacleTo(lock, plan, steps, extent);
  if (obstacle) return obstacle;

  const answer = await consult(lock, rules, first, restarts);
  if ('refusal' in answer) return { outcomes: [answer] };
  if (answer.hasWritten) return change(lock, attempt, restarts + 1);

  const how = { largestTerm: extent.largestTerm, isCareful };
  const written = await write(lock, plan, steps, how).catch((error) => Promise.reject(explained(error, steps)));
  if (!written) return { retry: 'carefully' };
  await lock.commit(attempt.followUps);

  rememberAppends(lock, plan, written);
  return { outcomes: outcomesOf(plan, written, answer.removed) };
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
