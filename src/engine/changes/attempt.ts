/** One attempt at a change, with the lock in hand: load, plan, ask the application, write, commit. */

import { type Author, entriesOf, refusalOfStale, storeInTransaction } from '../history/recording.js';
import { Neighbours } from '../history/trace.js';
import { Lease } from '../lease/lease.js';
import { writeUnderLease } from '../lease/writer.js';
import { Failure } from '../lock/failure.js';
import type { Lock } from '../lock/lock.js';
import type { Transaction } from '../lock/transaction.js';
import type { Draft } from '../plan/draft.js';
import type { Effect, Move, Operation } from '../plan/operations.js';
import { type Plan, stepsFor } from '../plan/plan.js';
import { type Step, stepsOf } from '../plan/steps.js';
import { trashingsOf } from '../plan/trashing.js';
import type { Operators } from '../store/driver.js';
import type { Row } from '../store/place.js';
import { Reader } from '../store/reader.js';
import { getPath, pick, valueKey, withPaths } from '../store/values.js';
import { writeInTransaction } from '../write/in-transaction.js';
import type { Written } from '../write/own-writes.js';
import { consult } from './callbacks.js';
import type { Context, Done, Outcome, Refused, Rules } from './context.js';
import { type Extent, explained, measure, passedLimit, refusalOfReparented, refusalOfShardKey } from './limits.js';
import { type LoadedPlan, loadAndPlan } from './load.js';
import { loadSiblings } from './load-siblings.js';
import { rememberAppends } from './recent-appends.js';

/** The operations that the queue offers to one attempt. */
export interface Offer extends Pick<Context, 'followUps'> {
  readonly operations: readonly Operation[];
  /** The call that each of them comes from. */
  readonly authors: readonly (Author & Pick<Context, 'rules'>)[];
  /** The operations that more of an ordered call follows. */
  readonly stopsAt: ReadonlySet<Operation>;
  readonly trustsCache: boolean;
}

/** What an attempt tells the loop, should it fail. */
export interface Progress {
  /** How many operations it took on. */
  taken: number;
  /** The ids of the stored nodes that its plan names. */
  namedIds: () => unknown[];
}

function idsWrittenBy({ effects }: Plan, steps: readonly Step[]): unknown[] {
  const own = effects.flatMap(({ writes }) => writes.flatMap((write) => ('row' in write ? [write.row._id] : [])));
  return [...stepsOf(steps, 'count').map(({ id }) => id), ...own];
}

/**
 * Makes one change of as many of the operations as fit, and returns their outcomes, or throws a `Failure`. It plans again,
 * inside the lock, if the application's callbacks have written.
 */
export async function attempt(lock: Lock, offer: Offer, progress: Progress, restarts = 0): Promise<readonly Outcome[]> {
  const { store, session } = lock;
  const { operations, stopsAt, trustsCache } = offer;
  const { rules } = offer.authors[0] as Offer['authors'][0];

  progress.taken = operations.length;
  const stale = store.history && (await refusalOfStale(lock, operations[0] as Operation));
  if (stale) return [{ refusal: stale }];
  const loaded = await loadAndPlan({ store, session, lock, rules, stopsAt, trustsCache }, operations);
  if (!loaded) throw new Failure('other trees');
  const isAlone = loaded.effects.length === 1;
  progress.taken = loaded.effects.length;
  const vetoes = new Map<Operation, Refused>();
  const plan = isAlone || !rules.canNest ? loaded : await withoutRefused(lock, offer, loaded, vetoes);
  if (!plan) return attempt(lock, offer, progress, restarts);
  progress.taken = plan.effects.length;
  const first = plan.effects[0] as Effect;
  if (plan.effects.length === 1 && first.refusal) return [vetoes.get(first.operation) ?? { refusal: first.refusal }];

  const steps = stepsFor(plan);
  progress.namedIds = () => idsWrittenBy(plan, steps);
  const extent = await measure(new Reader(store, session), plan, steps);
  const refusal = await obstacleTo(lock, plan, steps, extent);
  if (refusal) return [{ refusal }];

  const answer = isAlone ? await consult(lock, rules, first, restarts) : { hasWritten: false, removed: undefined };
  if ('refusal' in answer) return [answer];
  if (answer.hasWritten) return attempt(lock, offer, progress, restarts + 1);

  const neighbours = await neighboursFor(lock, plan);
  const entries = store.history && (await entriesOf(lock, plan.effects, offer.authors, neighbours));
  const trashings = trashingsOf(plan, entries ?? [], (seat) => neighbours.placeOf(seat));
  const writing =
    lock instanceof Lease
      ? writeUnderLease(lock, plan, [...steps, ...(entries ?? [])], { ...extent, trashings })
      : writeInTransaction(lock as Transaction, plan, steps, { ...extent, trashings, trustsCache });
  const written = await writing.catch((error) => Promise.reject(explained(error, steps)));
  if (entries && lock.can.abort) await storeInTransaction(lock as Transaction, entries);
  await lock.commit(offer.followUps);

  rememberAppends(lock, plan, written);
  const outcomes = outcomesOf(plan, written, answer.removed);
  return vetoes.size > 0
    ? outcomes.map((outcome, index) => vetoes.get(operations[index] as Operation) ?? outcome)
    : outcomes;
}

/**
 * Asks `canNest` about each operation of a batch in turn, and plans again after each refusal. Returns nothing once the
 * callback turns out to look at the tree, as the operations must then be made one by one.
 */
async function withoutRefused(lock: Lock, { authors }: Offer, loaded: LoadedPlan, vetoes: Map<Operation, Refused>) {
  let plan = loaded;
  const refusals = new Map<Operation, Error>();
  for (let index = 0; index < plan.effects.length; index++) {
    const effect = plan.effects[index] as Effect;
    if (effect.refusal) continue;
    const answer = await consult(lock, authors[index]?.rules as Rules, effect, 0);
    if (lock.store.memory.canNestQueries) return undefined;
    if (!('refusal' in answer)) continue;
    vetoes.set(effect.operation, answer);
    plan = await plan.again(refusals.set(effect.operation, new Error('The application has refused this.')));
  }
  return plan;
}

/** Loads the siblings that the history and the trash are to name. */
async function neighboursFor({ store, session }: Lock, { draft, effects }: Plan): Promise<Neighbours> {
  const neighbours = new Neighbours(draft.slice);
  const moves = effects.flatMap(({ trace, trashed = [] }) => [
    ...trashed,
    ...[...(trace?.values() ?? [])].flatMap(({ moves }) => moves ?? []),
  ]);
  if (moves.length > 0) await loadSiblings(new Reader(store, session), draft.slice, neighbours.wantsFor(moves));
  return neighbours;
}

/** The refusal of a plan that would pass a limit, or take what it must not. */
async function obstacleTo(lock: Lock, { effects }: Plan, steps: readonly Step[], extent: Extent) {
  const { store, session } = lock;
  if (!extent.fitsTransaction && lock.can.abort) throw new Failure('too large');
  if ((extent.mightPassLimits || extent.mightTakeReparented) && effects.length > 1) throw new Failure('doubtful batch');
  const reader = new Reader(store, session);
  const limit = extent.mightPassLimits ? await passedLimit(reader, steps) : undefined;
  const reparented = extent.mightTakeReparented ? await refusalOfReparented(reader, effects[0] as Effect) : undefined;
  return limit ?? reparented ?? (await refusalOfShardKey(store, steps));
}

// What each caller is told of a change that has been written.

function impliedEdits({ writes }: Effect): Map<string, Operators> | undefined {
  let edits: Map<string, Operators> | undefined;
  for (const write of writes) {
    if (write.kind !== 'move' || write.as?.kind !== 'update') continue;
    edits ??= new Map();
    edits.set(valueKey(write.row._id), write.as.edit.update as Operators);
  }
  return edits;
}

/** A move whose row has its new place, update time and version, so that `afterMove` can save the node. */
function afterwards(move: Move, update: Operators, { $set = {}, $inc = {} }: Operators, { rowNow }: Written): Move {
  const stored = move.node?.stored && move.node.row;
  const raised = Object.keys(stored ? pick(update.$inc ?? {}, Object.keys($inc)) : {});
  const versions = Object.fromEntries(raised.map((path) => [path, Number(getPath(stored as Row, path) ?? 0) + 1]));
  const touched = { ...pick(update.$set ?? {}, Object.keys($set)), ...versions };
  return { ...move, row: withPaths(rowNow(move.row, move.node), touched) };
}

/** The rows that an operation names, with their nodes, if it is one that gives them a place. */
function placedBy(draft: Draft, { operation, writes, rows }: Effect) {
  const { kind } = operation;
  if (kind === 'restore' || (kind === 'insert' && operation.returnsOnlyFirst))
    return writes.slice(0, 1).filter((each) => 'row' in each);
  if (kind !== 'insert' && kind !== 'update' && kind !== 'move') return undefined;
  if (writes.length > 0 && kind !== 'move') return writes.filter((each) => 'row' in each);
  return rows.map((row) => ({ row, node: draft.find(row._id) }));
}

function outcomesOf({ draft, effects }: Plan, written: Written, removed: Done['removed']): Outcome[] {
  const { rowNow, resultOf, stamp } = written;
  const { touch = {} } = draft.settings;

  return effects.map((effect) => {
    if (effect.refusal) return { refusal: effect.refusal };
    const { operation } = effect;
    const implied = impliedEdits(effect);
    const own = operation.kind === 'update' ? (operation.edit.update as Operators) : {};
    const placed = placedBy(draft, effect);
    const parent = placed?.[0]?.node?.parent;
    const { counts, reply } = resultOf(effect);
    return {
      counts,
      reply,
      rows: placed?.map(({ row, node }) => rowNow(row, node)) ?? effect.rows,
      parent: parent?.row && rowNow(parent.row, parent),
      moves: effect.moves.map((move) => afterwards(move, implied?.get(valueKey(move.row._id)) ?? own, touch, written)),
      movedCount: effect.movedCount,
      implied,
      removed,
      entries: effect.entries,
      stamp,
    };
  });
}
