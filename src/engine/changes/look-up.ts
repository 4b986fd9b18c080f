/** Finds the rows that operations name, by id or by filter. */

import { throwAsRefusal } from '../lock/failure.js';
import { type Equality, equalityOf, keyIn, treeInFilter } from '../plan/filters.js';
import { canShare, projectionFor } from '../plan/needs.js';
import { matchesMany, type Operation } from '../plan/operations.js';
import { Slice } from '../plan/slice.js';
import type { Session } from '../store/driver.js';
import { groupBy, perOwner, uniqueBy } from '../store/lists.js';
import type { Row, Tree } from '../store/place.js';
import { Reader } from '../store/reader.js';
import type { Store } from '../store/store.js';
import { valueKey } from '../store/values.js';

// Finds the rows that operations name, by id or by filter.

/** A query for many filters reads this many rows for each at most. More mean that the key is far from unique. */
const ROWS_PER_FILTER = 10;

export async function loadRows(reader: Reader, slice: Slice, ids: readonly unknown[]): Promise<void> {
  const missing = uniqueBy(ids, valueKey).filter((id) => !slice.rows.has(valueKey(id)));
  const found = await reader.byIds(missing);
  for (const key of missing.map(valueKey)) slice.rows.set(key, found.get(key) ?? null);
}

function setMatches(slice: Slice, operation: Operation, rows: readonly Row[]): void {
  slice.add(rows);
  slice.matches.set(
    operation,
    rows.map((row) => slice.rows.get(valueKey(row._id)) as Row),
  );
}

/** Has the server evaluate the caller's filter. */
export async function matchAlone(reader: Reader, slice: Slice, operation: Operation): Promise<void> {
  if (!('filter' in operation)) return;
  const { collation, hint, sort, let: variables } = operation.options;
  // These cannot affect a plain equality, so they need not put a look-up at risk that other callers share.
  const callers = equalityOf(reader.store.layout, operation)
    ? { collation: undefined }
    : { collation, hint, let: variables };
  const options = { ...callers, ...(!matchesMany(operation) && { sort, limit: 1 }) };
  setMatches(slice, operation, await reader.rows(operation.filter, options).catch(throwAsRefusal));
}

/**
 * Matches filters by equality in memory: those with an `_id` among the rows that are loaded, the others with a query
 * for each set of paths. Says whether that could be done for all.
 */
export async function matchTogether(reader: Reader, slice: Slice, operations: readonly Operation[]): Promise<boolean> {
  const { layout } = reader.store;
  const matching = operations.filter((operation) => 'filter' in operation);
  for (const [shape, alike] of groupBy(matching, (operation) => equalityOf(layout, operation)?.shape ?? '')) {
    const { paths = [] } = equalityOf(layout, alike[0] as Operation) ?? {};
    const hasId = paths.includes('_id');
    if (shape === '' || (!hasId && operations.length === 1)) return false;
    const valuesOf = (path: string) =>
      uniqueBy(
        alike.map(({ filter }) => filter[path]),
        valueKey,
      );
    const anyValue = Object.fromEntries(hasId ? [] : paths.map((path) => [path, { $in: valuesOf(path) }]));
    const limit = ROWS_PER_FILTER * alike.length;
    const rows = hasId
      ? valuesOf('_id').flatMap<Row>((id) => slice.rows.get(valueKey(id)) ?? [])
      : await reader.rows(anyValue, { limit, collation: undefined });
    const byKey = groupBy(rows, (row) => keyIn(row, paths) ?? '');
    if (rows.length === limit || byKey.has('')) return false;
    for (const operation of alike)
      setMatches(slice, operation, byKey.get((equalityOf(layout, operation) as Equality).key) ?? []);
  }
  return true;
}

// Reads without the lock, to learn which trees to lock. Look-ups that start together share their queries.

interface Wanted {
  readonly operations: readonly Operation[];
  readonly ids: readonly unknown[];
  readonly likelyTree?: Tree;
}

async function read(store: Store, session: Session | undefined, all: readonly Wanted[]): Promise<Slice> {
  const operations = all.flatMap((wanted) => wanted.operations);
  const trees = [
    ...all.map(({ likelyTree }) => likelyTree),
    ...operations.map((each) => treeInFilter(store.layout, each)),
  ].filter((tree) => tree !== undefined);
  const reader = new Reader(store, session, { projection: projectionFor(store.layout, operations), trees });
  const slice = new Slice();
  const filtered = operations.map((each) =>
    'filter' in each && equalityOf(store.layout, each) ? each.filter._id : null,
  );
  await loadRows(reader, slice, [...all.flatMap(({ ids }) => ids), ...filtered.filter((id) => id != null)]);
  if (!(await matchTogether(reader, slice, operations)))
    for (const operation of operations) await matchAlone(reader, slice, operation);
  return slice;
}

/** The look-ups that have started in this turn of the event loop. */
const gatheringOf = perOwner((): { next?: { all: Wanted[]; slice: Promise<Slice> } | undefined } => ({}));

export function lookUp(store: Store, session: Session | undefined, wanted: Wanted): Promise<Slice> {
  const isAlone = session || wanted.operations.some((each) => 'filter' in each && !canShare(store.layout, each));
  if (isAlone) return read(store, session, [wanted]);
  const gathering = gatheringOf(store);
  const all = gathering.next?.all ?? [];
  all.push(wanted);
  gathering.next ??= {
    all,
    slice: new Promise(setImmediate).then(() => {
      gathering.next = undefined;
      return read(store, undefined, all);
    }),
  };
  return gathering.next.slice;
}
