/** The way in for every structural write: finds out which trees operations are about, and queues them there. */

import { Deadline } from '../lock/deadline.js';
import { takesWholeTrees } from '../plan/filters.js';
import { likelyTrees, sharingPrefix, treesIn } from '../plan/needs.js';
import type { DeleteOperation, Operation } from '../plan/operations.js';
import type { WriteOptions } from '../store/driver.js';
import { uniqueBy } from '../store/lists.js';
import { Reader } from '../store/reader.js';
import type { Context, Done, Outcome, Refused } from './context.js';
import { lookUp } from './look-up.js';
import { enqueue, LARGEST_BATCH } from './queue.js';
import { announce, asVeto, runsDeleteHooks, subtreeRows } from './rules.js';

async function findTrees({ store, session }: Context, operations: readonly Operation[], trustsDocuments: boolean) {
  const { layout } = store;
  const likely = operations.map((operation) => likelyTrees(layout, operation, trustsDocuments));
  const unknown = operations.filter((_, index) => !likely[index]);
  const ids = unknown.flatMap((operation) => ('parentId' in operation ? [operation.parentId] : []));
  const slice = unknown.length > 0 ? await lookUp(store, session, { operations: unknown, ids }) : undefined;
  const trees = operations.flatMap(
    (operation, index) => likely[index] ?? (slice ? treesIn(layout, slice, operation) : []),
  );
  return uniqueBy(trees, (tree) => tree.key);
}

/** What has to happen ahead of the lock for a delete. Returns the operation to queue, or a hook's veto. */
async function prepared({ store, session, rules }: Context, operation: DeleteOperation): Promise<Operation | Refused> {
  const reader = new Reader(store, session);
  if (runsDeleteHooks(rules, operation)) {
    // Hooks run once, so they run ahead of the lock, where a retry cannot take back what they write.
    const { matches } = await lookUp(store, session, { operations: [operation], ids: [] });
    const rows = await subtreeRows(reader, matches.get(operation) ?? []);
    return (await rules.beforeRemove?.(rows).catch(asVeto)) ?? { ...operation, hasHooks: true };
  }
  if (!takesWholeTrees(store.layout, operation) || rules.beforeMove || rules.afterMove) return operation;
  const trees = await reader.trees(operation.filter);
  return { kind: 'clear', trees: trees.map(({ key, values }) => ({ key, values })) };
}

/**
 * Carries operations out in order, as if one by one, and tells `report` each outcome. With `ordered`, a refusal is the
 * last. An error that is not about some operation is thrown.
 */
export async function submit(
  context: Context,
  operations: readonly Operation[],
  options: WriteOptions,
  report: (outcome: Outcome, index: number) => void,
): Promise<void> {
  const { store, rules } = context;
  const deadline = new Deadline(store, options);
  const stopsAtRefusal = options.ordered !== false;
  let [reported, misses, isStopped] = [0, 0, false];
  const onOutcome = (outcome: Outcome) => {
    if (!('refusal' in outcome)) announce(context, outcome);
    report(outcome, reported++);
    isStopped = 'refusal' in outcome && stopsAtRefusal;
  };

  while (reported < operations.length && !isStopped) {
    deadline.signal?.throwIfAborted();
    const before = reported;
    const window = operations.slice(reported, reported + LARGEST_BATCH);
    const hooked = window.findIndex((operation) => runsDeleteHooks(rules, operation));
    const [given, ...others] = sharingPrefix(store.layout, hooked < 0 ? window : window.slice(0, Math.max(1, hooked)));
    const first = given?.kind === 'delete' ? await prepared(context, given) : (given as Operation);
    if ('refusal' in first) {
      onOutcome(first);
      continue;
    }
    const next = [first, ...others];
    const trees = store.layout.isScoped ? await findTrees(context, next, misses === 0) : store.layout.treesOf([]);
    if (misses === 0) deadline.restart();
    await enqueue({ context, operations: next, stopsAtRefusal, deadline, onOutcome }, trees);
    misses = reported > before ? 0 : misses + 1;
    if (misses > 1) await deadline.pauseOrGiveUp();
  }
}

/** A batch of one, whose refusal is thrown. */
export async function submitOne(context: Context, operation: Operation): Promise<Done> {
  const outcomes: Outcome[] = [];
  await submit(context, [operation], 'options' in operation ? operation.options : {}, (outcome) =>
    outcomes.push(outcome),
  );
  const outcome = outcomes[0] as Outcome;
  if ('refusal' in outcome) throw outcome.refusal;
  return outcome;
}
