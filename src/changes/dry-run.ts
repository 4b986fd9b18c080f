/** Plans an operation without the lock and asks `canNest`, but writes nothing. */

import { stepsFor } from '../plan/draft-steps.js';
import type { Effect, Operation } from '../plan/operations.js';
import type { Plan } from '../plan/plan.js';
import { Reader } from '../store/reader.js';
import type { Context } from './context.js';
import { measure, passedLimit } from './limits.js';
import { loadAndPlan } from './load.js';
import { askRules } from './rules.js';
import { applyHiding } from './submit.js';

/** Throws the operation's refusal, as `submitOne` does. */
export async function dryRun(context: Context, operation: Operation): Promise<Effect> {
  const { store, session } = context;
  const { canNest } = context.rules;
  await applyHiding(context, [operation]);
  const plan = (await loadAndPlan({ store, session, rules: { canNest } }, [operation])) as Plan;
  const effect = plan.effects[0] as Effect;
  if (effect.refusal) throw effect.refusal;
  const [reader, steps] = [new Reader(store, session), stepsFor(plan)];
  const { mightPassLimits, fitsTransaction } = await measure(reader, plan, steps);
  const limit = mightPassLimits || !fitsTransaction ? await passedLimit(reader, steps) : undefined;
  const refusal = limit ?? (await askRules({ canNest }, effect, session));
  if (refusal) throw refusal;
  return effect;
}
