/** Loads the slice that a batch needs, and plans the batch on it. */

import { traceMoves } from '../history/trace.js';
import type { Lock } from '../lock/lock.js';
import type { PlanSettings } from '../plan/draft.js';
import { parentAfter } from '../plan/edit.js';
import { equalityOf } from '../plan/filters.js';
import { idsNamedBy, projectionFor, treesIn } from '../plan/needs.js';
import { type Hiding, matchesMany, type Operation } from '../plan/operations.js';
import { type Plan, plan } from '../plan/plan.js';
import { MOST_MEASURED, type Query, Slice, visibilityKey } from '../plan/slice.js';
import type { Session } from '../store/driver.js';
import type { Layout } from '../store/layout.js';
import { groupBy, uniqueBy } from '../store/lists.js';
import { type Row, SORT_KEY, type Tree } from '../store/place.js';
import { Reader, WHOLE_ROWS } from '../store/reader.js';
import type { Store } from '../store/store.js';
import { sameValue, valueKey } from '../store/values.js';
import { asksFirst } from './callbacks.js';
import type { Rules } from './context.js';
import { type Totals, totalsOf } from './limits.js';
import { loadAhead } from './load-ahead.js';
import { loadSiblings } from './load-siblings.js';
import { loadRows, matchAlone, matchTogether } from './look-up.js';
import { assumeBuilt, recallEnds } from './recent-appends.js';

const FEW_UPSERTS = 50;

function idOfUpsert(layout: Layout, operation: Operation): unknown[] {
  const isById =
    operation.kind === 'update' && operation.newRow && equalityOf(layout, operation)?.paths.includes('_id');
  return isById ? [operation.filter._id] : [];
}

async function loadStrays(reader: Reader, slice: Slice, trees: readonly Tree[]): Promise<void> {
  const unknown = trees.filter(({ key }) => !slice.strays.has(key));
  const strays = await reader.oneOfEach(unknown, { [SORT_KEY]: null });
  for (const tree of unknown) {
    slice.strays.set(tree.key, strays.get(tree.key) ?? null);
    reader.remember([tree], !strays.has(tree.key));
  }
}

async function answer(reader: Reader, slice: Slice, query: Query, lock: Lock | undefined): Promise<unknown[]> {
  if ('compute' in query) return [await (lock ? lock.keepAlive(() => query.compute(reader)) : query.compute(reader))];
  if ('pipeline' in query) return reader.aggregate(query.pipeline, query.options);
  const rows = await reader.rows(query.filter, query.options);
  slice.add(rows);
  return rows;
}

async function loadVisibility(reader: Reader, slice: Slice, wants: readonly { id: unknown; hiding: Hiding }[]) {
  for (const alike of groupBy(wants, ({ hiding }) => hiding.key).values()) {
    const [{ hiding }] = alike as [{ id: unknown; hiding: Hiding }];
    const rows = alike.map(({ id }) => slice.rows.get(valueKey(id)) as Row);
    const hidden = await reader.failing(hiding.conditions, rows);
    for (const row of rows) slice.hidden.set(visibilityKey(hiding, row._id), hidden.has(row));
  }
}

async function loadWants(reader: Reader, slice: Slice, lock: Lock | undefined): Promise<void> {
  const wants = [...slice.wants.values()];
  const ids = wants.flatMap((want) => (want.kind === 'row' ? [want.id] : []));
  const trees = wants.flatMap((want) => (want.kind === 'stray' ? want.tree : []));
  const siblings = wants.filter((want) => want.kind === 'siblings');
  await loadRows(reader, slice, ids);
  await loadStrays(reader, slice, trees);
  await loadSiblings(reader, slice, siblings);
  await loadVisibility(
    reader,
    slice,
    wants.filter((want) => want.kind === 'visibility'),
  );
  for (const { span } of wants.filter((want) => want.kind === 'size')) {
    const { layout } = reader.store;
    const [totals] = await reader.aggregate<Totals>([
      { $match: layout.inSpan(span) },
      ...totalsOf(layout, MOST_MEASURED),
    ]);
    slice.measured.push({ span, totals: totals ?? { count: MOST_MEASURED } });
  }
  for (const { name, query } of wants.filter((want) => want.kind === 'query'))
    slice.answers.set(name, await answer(reader, slice, query, lock));
}

/** Plans and loads by turns. Whatever is wanted again after it was loaded is not to be had. */
async function planFully(reader: Reader, slice: Slice, lock: Lock | undefined, planOnce: () => Plan): Promise<Plan> {
  for (let loaded = ''; ; slice.wants.clear()) {
    const planned = planOnce();
    if (slice.wants.size === 0) return planned;
    const wanted = [...slice.wants.keys()];
    if (wanted.join() === loaded) for (const key of wanted) slice.unmet.add(key);
    else await loadWants(reader, slice, lock);
    loaded = wanted.join();
  }
}

export interface LoadedPlan extends Plan {
  /** Plans the same operations on the same slice, of which the application has refused these. */
  again(refusals: ReadonlyMap<Operation, Error>): Promise<LoadedPlan>;
}

export interface LoadRequest {
  readonly store: Store;
  readonly session: Session | undefined;
  readonly rules: Rules;
  /** Without a lock, the plan only tells what would happen. */
  readonly lock?: Lock;
  /** Whether to rely on what this process remembers. */
  readonly trustsCache?: boolean;
  readonly stopsAt?: ReadonlySet<Operation>;
}

/** Plans as many of a sharing prefix as can be one change. Returns nothing if the first is about trees not locked. */
export async function loadAndPlan(request: LoadRequest, given: readonly Operation[]): Promise<LoadedPlan | undefined> {
  const { store, session, rules, lock, trustsCache = true } = request;
  const { layout, maxDepth } = store;
  const settings: PlanSettings = {
    layout,
    maxDepth,
    gaps: store.gaps,
    canAbort: lock?.can.abort ?? true,
    canRetry: lock?.can.retry ?? true,
    previousStamp: lock?.previousStamp,
    touch: store.touch(),
    reportsNestings: rules.canNest !== undefined,
    reportsMoves: Boolean(rules.beforeMove || rules.afterMove),
    asksFirst: asksFirst(store, rules),
    trace: (store.history || store.usesTrash) && lock ? traceMoves.bind(undefined, store) : undefined,
  };
  let operations = given;
  const trees = lock?.trees ?? [];
  // Callbacks are handed whole documents.
  const isWhole = settings.reportsNestings || settings.reportsMoves;
  const projection = isWhole ? undefined : projectionFor(layout, operations, Object.keys(settings.touch?.$inc ?? {}));
  const reader = new Reader(store, session, { projection, trees });
  // The rows of single deletes are read whole, which spares the trash a query.
  const isForTrash = (each: Operation) => each.kind === 'delete' && !each.forGood && !matchesMany(each);
  const keepsUnaltered = store.usesTrash && lock && operations.every(isForTrash);
  const ofNamed = keepsUnaltered ? new Reader(store, session, { ...WHOLE_ROWS, trees, keepsUnaltered }) : reader;
  const slice = new Slice();
  // Upserts in bulk often repeat the stored parents, which then need not be read.
  const upserted = operations.length > FEW_UPSERTS ? operations.flatMap((each) => idOfUpsert(layout, each)) : [];
  if (upserted.length > 0 && trees.length === 1) await loadAhead(reader, slice, [], upserted, trees[0] as Tree);
  const staysPut = (each: Operation) => {
    const row = upserted.length > 0 && slice.rows.get(valueKey(idOfUpsert(layout, each)[0]));
    return row && each.kind === 'update' && sameValue(parentAfter(layout, each.edit, row), layout.parentIdOf(row));
  };
  const ids = uniqueBy(
    operations.flatMap((operation) => (staysPut(operation) ? [] : idsNamedBy(layout, operation))),
    valueKey,
  );

  const remembers = lock && trustsCache && !settings.asksFirst && !rules.canNest;
  if (remembers) assumeBuilt(lock, slice, operations, ids);
  if (trees.length === 1) await loadAhead(ofNamed, slice, operations, ids, trees[0] as Tree);
  await loadRows(ofNamed, slice, ids);
  await loadStrays(reader, slice, trees);
  if (remembers) recallEnds(lock, slice, ids);
  if (!(await matchTogether(ofNamed, slice, operations))) {
    operations = operations.slice(0, 1);
    await matchAlone(ofNamed, slice, operations[0] as Operation);
  }

  const locked = new Set(trees.map(({ key }) => key));
  const firstUnlocked = operations.findIndex(
    (each) => lock && treesIn(layout, slice, each).some(({ key }) => !locked.has(key)),
  );
  // Alone, its filter matches one row, as it did when the trees were looked up.
  if (firstUnlocked === 0) return operations.length > 1 ? loadAndPlan(request, given.slice(0, 1)) : undefined;
  if (firstUnlocked > 0) operations = operations.slice(0, firstUnlocked);

  const planWith = async (refusals?: ReadonlyMap<Operation, Error>): Promise<LoadedPlan> => ({
    ...(await planFully(reader, slice, lock, () => plan(slice, operations, settings, request.stopsAt, refusals))),
    again: planWith,
  });
  const planned = await planWith();
  // No write confirms what a refusal rests on, and without the lock a change under way looks like damage.
  const isDoubtful =
    trustsCache && (slice.isAssumed || slice.unmet.size > 0) && planned.effects.some(({ refusal }) => refusal);
  return isDoubtful ? loadAndPlan({ ...request, trustsCache: false }, given) : planned;
}
