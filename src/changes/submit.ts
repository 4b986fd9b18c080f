/** The way in for every structural write: finds out which trees operations are about, and queues them there. */

import { Deadline } from '../lock/deadline.js';
import { takesWholeTrees } from '../plan/filters.js';
import { likelyTrees, sharingPrefix, treesIn } from '../plan/needs.js';
import type { Operation } from '../plan/operations.js';
import type { WriteOptions } from '../store/driver.js';
import { uniqueBy } from '../store/lists.js';
import { Reader } from '../store/reader.js';
import type { Context, Done, Outcome } from './context.js';
import { lookUp } from './look-up.js';
import { enqueue, LARGEST_BATCH } from './queue.js';
import { announce, runsDeleteHooks, subtreeRows } from './rules.js';

async function findTrees({ store, session }: Context, operations: readonly Operation[], trustsDocuments: boolean) {
  const { layout } = store;
  if (!layout.isScoped) return layout.treesOf([]);
  const likely = operations.map((operation) => likelyTrees(layout, operation, trustsDocuments));
  const unknown = operations.filter((_, index) => !likely[index]);
  const ids = unknown.flatMap((operation) => ('parentId' in operation ? [operation.parentId] : []));
  const slice = unknown.length > 0 ? await lookUp(store, session, { operations: unknown, ids }) : undefined;
  const trees = operations.flatMap(
    (operation, index) => likely[index] ?? (slice ? treesIn(layout, slice, operation) : []),
  );
  return uniqueBy(trees, (tree) => tree.key);
}

/** What has to happen ahead of the lock for a delete. Returns the operation to queue. */
async function prepared({ store, session, rules }: Context, operation: Operation): Promise<Operation> {
  if (operation.kind !== 'delete') return operation;
  const reader = new Reader(store, session);
  if (runsDeleteHooks(rules, operation)) {
    // Hooks run once, so they run ahead of the lock, where a retry cannot take back what they write.
    const { matches } = await lookUp(store, session, { operations: [operation], ids: [] });
    await rules.beforeRemove?.(await subtreeRows(reader, matches.get(operation) ?? []));
    return { ...operation, hasHooks: true };
  }
  if (!takesWholeTrees(store.layout, operation) || rules.beforeMove || rules.afterMove) return operation;
  const trees = await reader.trees(operation.filter);
  return { kind: 'clear', trees: trees.map(({ key, values }) => ({ key, values })) };
}

/**
 * Carries operations out in order, as if one by one, and tells `settle` each outcome. With `ordered`, a refusal is the
 * last. An error that is not about some operation is thrown.
 */
export async function submit(
  context: Context,
  operations: readonly Operation[],
  options: WriteOptions,
  settle: (outcome: Outcome, index: number) => void,
): Promise<void> {
  const { store, rules } = context;
  const deadline = new Deadline(store, options);
  let [settled, misses, isStopped] = [0, 0, false];
  const onOutcome = (outcome: Outcome) => {
    if (!('refusal' in outcome)) announce(context, outcome);
    settle(outcome, settled++);
    isStopped = 'refusal' in outcome && options.ordered !== false;
  };

  while (settled < operations.length && !isStopped) {
    deadline.signal?.throwIfAborted();
    const before = settled;
    const window = operations.slice(settled, settled + LARGEST_BATCH);
    const hooked = window.findIndex((operation) => runsDeleteHooks(rules, operation));
    const [first, ...others] = sharingPrefix(store.layout, hooked < 0 ? window : window.slice(0, Math.max(1, hooked)));
    const next = [await prepared(context, first as Operation), ...others];
    const trees = await findTrees(context, next, misses === 0);
    if (misses === 0) deadline.restart();
    await enqueue(
      { context, operations: next, stopsAtRefusal: options.ordered !== false, deadline, settle: onOutcome },
      trees,
    );
    misses = settled > before ? 0 : misses + 1;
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
