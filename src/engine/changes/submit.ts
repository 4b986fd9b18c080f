/** The way in for every structural write: finds out which trees operations are about, and queues them there. */

import { TreeError } from '../../errors.js';
import { causeOf, failureOf, throwAsRefusal } from '../lock/failure.js';
import { isTakenBack } from '../lock/lock.js';
import { Deadline } from '../lock/waiting.js';
import { takesWholeTrees } from '../plan/filters.js';
import { dependsOnHidden, likelyTrees, sharingPrefix, treesIn } from '../plan/needs.js';
import type { DeleteOperation, Effect, Operation } from '../plan/operations.js';
import { type Plan, stepsFor } from '../plan/plan.js';
import type { WriteOptions } from '../store/driver.js';
import { uniqueBy } from '../store/lists.js';
import { Reader } from '../store/reader.js';
import { valueKey } from '../store/values.js';
import { announce, askRules, asVeto, runsDeleteHooks, subtreeRows } from './callbacks.js';
import type { Context, Done, Outcome, Refused } from './context.js';
import { measure, passedLimit } from './limits.js';
import { loadAndPlan } from './load.js';
import { lookUp } from './look-up.js';
import { enqueue, LARGEST_BATCH } from './queue.js';

async function findTrees({ store, session }: Context, operations: readonly Operation[], mayGuess: boolean) {
  const { layout } = store;
  const likely = operations.map((operation) => likelyTrees(layout, operation, mayGuess));
  const unknown = operations.filter((_, index) => !likely[index]);
  const ids = unknown.flatMap((operation) => ('parentId' in operation ? [operation.parentId] : []));
  const slice = unknown.length > 0 ? await lookUp(store, session, { operations: unknown, ids }) : undefined;
  const trees = operations.flatMap(
    (operation, index) => likely[index] ?? (slice ? treesIn(layout, slice, operation) : []),
  );
  return uniqueBy(trees, (tree) => tree.key);
}

/** Tells the operations of a call which nodes are hidden from it, if that can matter to them. */
export async function applyHiding(context: Context, operations: readonly Operation[]): Promise<void> {
  const { store, visibility } = context;
  if (!visibility || operations[0]?.hiding !== undefined) return;
  const matters = operations.some((operation) => dependsOnHidden(store.layout, operation, visibility.trusted));
  const hiding = matters ? await visibility.take(() => findTrees(context, operations, true)) : null;
  for (const operation of operations) operation.hiding = hiding;
}

/** What has to happen ahead of the lock for a delete. Returns the operation to queue, or a hook's veto. */
async function prepareDelete(
  { store, session, rules }: Context,
  operation: Operation & DeleteOperation,
): Promise<Operation | Refused> {
  const reader = new Reader(store, session);
  if (runsDeleteHooks(rules, operation)) {
    // Hooks run once, so they run ahead of the lock, where a retry cannot take back what they write.
    const { matches } = await lookUp(store, session, { operations: [operation], ids: [] });
    const rows = await subtreeRows(reader, matches.get(operation) ?? []);
    // No hook is to learn of a hidden node that the delete may not take.
    const plan = operation.hiding && (await loadAndPlan({ store, session, rules: {} }, [operation]));
    const refusal = plan?.effects[0]?.refusal;
    if (refusal instanceof TreeError && refusal.code === 'TREE_HAS_CHILDREN') return { refusal };
    return (await rules.beforeRemove?.(rows, operation.forGood).catch(asVeto)) ?? { ...operation, hasHooks: true };
  }
  if (!takesWholeTrees(store.layout, operation) || rules.beforeMove || rules.afterMove) return operation;
  const trees = await reader.trees(operation.filter).catch(throwAsRefusal);
  return { kind: 'clear', forGood: operation.forGood, trees: trees.map(({ key, values }) => ({ key, values })) };
}

/** As many of the first operations as can be queued together, with their trees; or else the first one's refusal. */
async function prepare(context: Context, left: readonly Operation[], mayGuess: boolean) {
  const { store, session, rules } = context;
  const hooked = left.findIndex((operation) => runsDeleteHooks(rules, operation));
  const [given, ...others] = sharingPrefix(store.layout, hooked < 0 ? left : left.slice(0, Math.max(1, hooked)));
  try {
    const first = given?.kind === 'delete' ? await prepareDelete(context, given) : (given as Operation);
    if ('refusal' in first) return first;
    const operations = [first, ...others];
    const { layout } = store;
    return {
      operations,
      trees: layout.isScoped ? await findTrees(context, operations, mayGuess) : layout.treesOf([]),
    };
  } catch (error) {
    const { kind, cause: refusal } = failureOf(error);
    // A server's error ends the caller's transaction, so nothing can follow it there.
    if (others.length > 0 || kind !== 'refused' || session?.inTransaction()) throw error;
    return { refusal };
  }
}

/** A node may have gone to another tree since the look-up. Its operation is then looked up again. */
function unlessElsewhere(error: unknown): void {
  if (failureOf(error).kind !== 'other trees') throw error;
}

/**
 * Carries operations out in order, as if one by one, and tells `report` each outcome. With `ordered`, a refusal is the
 * last. An error that is not about some operation is thrown, as it is or as a `Failure`.
 */
export async function submit(
  given: Context,
  operations: readonly Operation[],
  options: WriteOptions,
  report: (outcome: Outcome, index: number) => void,
): Promise<void> {
  const { client } = given.store;
  let context = given;
  if (context.visibility) await applyHiding(context, operations);
  const deadline = new Deadline(context.store, context.limits);
  const stopsAtRefusal = options.ordered !== false;
  let [reported, misses, isStopped] = [0, 0, false];
  const onOutcome = (outcome: Outcome) => {
    if (!('refusal' in outcome)) announce(context, outcome);
    if ('rows' in outcome && outcome.counts.insertedCount === 1)
      given.visibility?.trusted.add(valueKey(outcome.rows[0]?._id));
    report(outcome, reported++);
    isStopped = 'refusal' in outcome && stopsAtRefusal;
  };

  while (reported < operations.length && !isStopped) {
    deadline.signal?.throwIfAborted();
    if (isTakenBack(client, context.session)) context = { ...context, session: undefined };
    const before = reported;
    const next = await prepare(context, operations.slice(reported, reported + LARGEST_BATCH), misses === 0);
    if (isTakenBack(client, context.session)) continue;
    if (misses === 0) deadline.restart();
    if ('refusal' in next) onOutcome(next);
    else
      await enqueue({ context, operations: next.operations, stopsAtRefusal, deadline, onOutcome }, next.trees).catch(
        unlessElsewhere,
      );
    misses = reported > before ? 0 : misses + 1;
    if (misses > 1) await deadline.pauseOrGiveUp();
  }
}

/** A batch of one, whose refusal is thrown. */
export async function submitOne(context: Context, operation: Operation): Promise<Done> {
  const outcomes: Outcome[] = [];
  await submit(context, [operation], 'options' in operation ? operation.options : {}, (outcome) =>
    outcomes.push(outcome),
  ).catch((error) => Promise.reject(causeOf(error)));
  const outcome = outcomes[0] as Outcome;
  if ('refusal' in outcome) throw outcome.refusal;
  return outcome;
}

// Plans an operation without the lock and asks `canNest`, but writes nothing.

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
  const refusal = limit ?? (await askRules(store, { canNest }, effect, session));
  if (refusal) throw refusal;
  return effect;
}
