/** What a read looks up and amends just before it is sent, when its chained limit and sort are known. */
import { isDeepStrictEqual } from 'node:util';
import { type AnyModel, type AnyQuery, filterOf } from '../model/internals/index.js';
import { layoutOf, openStore } from '../model/open.js';
import { extrasOf, type ReadExtras, trust } from '../model/queries.js';
import { sessionFor } from '../model/references.js';
import { settingsOf } from '../model/settings.js';
import { translateSort } from '../model/translate.js';
import type { Filter } from '../store/driver.js';
import { DEPTH, type Row, SORT_KEY, type Tree } from '../store/place.js';
import { RANGES_PER_QUERY, Reader } from '../store/reader.js';
import { type Fields, isPlainObject, omit, type Sort } from '../store/values.js';
import { KEY_ORDER, type Read, visibleRows } from './build-query.js';

/** The options that a look-up takes over from the query that it serves: its session, and whatever middleware reads. */
export function sharedOptions(query: AnyQuery): Fields {
  return omit(query.getOptions(), 'sort', 'skip', 'limit', 'projection', 'hint', 'explain', 'batchSize');
}

/** The parts of a filter that must all hold, however middleware has wrapped them. */
function partsOf(filter: Filter): Filter[] {
  return (filter.$and ?? []).flatMap((part) => [part, ...partsOf(part)]);
}

/** Overwrites what a read's own filter says of `path`, and tells whether that was still there. */
export function replaceCondition(model: AnyModel, query: AnyQuery, path: string, own: Fields, better: Fields): boolean {
  const condition = trust(model, own)[path];
  const part = partsOf(filterOf(query)).find((each) => isDeepStrictEqual(each[path], condition));
  if (part) Object.assign(part, trust(model, better));
  return part !== undefined;
}

/** Within one tree a sort by its scope changes nothing, but it rules out the index of paths. */
function dropScopeFromSort(model: AnyModel, query: AnyQuery): void {
  const settings = settingsOf(model);
  const { sort } = query.getOptions();
  if (settings.scope.length === 0 || !isPlainObject(sort)) return;
  query.sort(omit(translateSort(settings, sort as Sort), ...settings.scope), { override: true });
}

/**
 * Has `includeSelf` find the nodes by their keys. Each part of the filter then comes from an index in key order, so the
 * server can merge the parts and stop at the end of the page. The ids are still checked, as another node may take a key
 * meanwhile, but in a form that does not draw the server to their index.
 */
function selectByKey(model: AnyModel, query: AnyQuery, read: Read, rows: Row[]): void {
  const { filter, belowSelf, sort, uncast } = read;
  const layout = layoutOf(model);
  const nodes = rows.map((row) => layout.nodeOf(row));
  const selves = nodes.map(({ tree, sortKey }) => ({ ...layout.inTree(tree), [SORT_KEY]: sortKey }));
  const below: Filter[] = nodes.map(({ id }) => ({ ...belowSelf?.(id) }));
  // Always true, the bounds keep the server from folding the parts into one `$in`, which it could not merge.
  const apart = below.map((part, index) => (index === 0 ? part : { ...part, [DEPTH]: { $gt: -index } }));
  const [unchanged, extras] = [query.clone(), extrasOf(query).tree];
  if (!replaceCondition(model, query, '$or', filter, { $or: [...selves, ...apart] })) return;
  const byId = { $or: [{ $expr: { $setIsSubset: [['$_id'], { $literal: nodes.map(({ id }) => id) }] } }, ...below] };
  extrasOf(query).tree = { ...extras, sort, uncast: () => (uncast ? { $and: [uncast(), byId] } : byId) };
  // A clone that is made afterwards, say to count, must not inherit keys that may be stale by then.
  query.transform((result) => {
    query.setQuery(unchanged.getFilter());
    extrasOf(query).tree = extras;
    return result;
  });
}

/**
 * For a read that starts from the nodes with these ids. It makes sure that their tree is built, unless `isBuilt` or this
 * process has seen that it is. It looks them up if only they tell the tree, or if a page is to begin with them.
 */
export function preparation(
  model: AnyModel,
  tree: Tree | undefined,
  ids: readonly unknown[],
  read: Read,
  isBuilt = false,
): ReadExtras['prepare'] {
  const canMerge = read.belowSelf && ids.length <= RANGES_PER_QUERY && isDeepStrictEqual(read.sort, KEY_ORDER);
  return async (query) => {
    if (tree || ids.length === 1) dropScopeFromSort(model, query);
    const isPage = canMerge && query.getOptions().limit;
    if (isBuilt && !isPage) return;
    const store = await openStore(model);
    const rows = tree && !isPage ? [] : [...(await visibleRows(model, tree, sharedOptions(query), ids)).values()];
    const trees = tree ? [tree] : store.layout.treesOf(rows);
    const reader = new Reader(store, sessionFor(model, query.getOptions()));
    if (!isBuilt) await reader.requireBuilt(trees.filter(({ key }) => !store.builtTrees.has(key)));
    if (rows.length === 0 || rows.length !== ids.length) return;
    // A router can then spare the other shards.
    if (!tree) query.and([trust(model, store.layout.inAnyOf(trees))]);
    if (isPage) selectByKey(model, query, read, rows);
  };
}
