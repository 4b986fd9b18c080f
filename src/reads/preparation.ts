/** What a read looks up and amends just before it is sent. */
import { isDeepStrictEqual } from 'node:util';
import { type AnyModel, type AnyQuery, filterOf } from '../model/internals/index.js';
import { visibleRows } from '../model/named-nodes.js';
import { baseModelOf, openStore } from '../model/open.js';
import { extrasOf, type ReadExtras, trust } from '../model/queries.js';
import { sessionFor } from '../model/references.js';
import type { Filter } from '../store/driver.js';
import type { Tree } from '../store/place.js';
import { Reader } from '../store/reader.js';
import { type Fields, omit } from '../store/values.js';

/** The options that a look-up takes over from the query that it serves: its session, and whatever middleware reads. */
export function sharedOptions(query: AnyQuery): Fields {
  return omit(query.getOptions(), 'sort', 'skip', 'limit', 'projection', 'hint', 'explain', 'batchSize');
}

/** The parts of a filter that must all hold, however middleware has wrapped them. */
function partsOf(filter: Filter): Filter[] {
  return (filter.$and ?? []).flatMap((part) => [part, ...partsOf(part)]);
}

/** Overwrites what a read's own filter says of `path`, if middleware has left that there. */
export function replaceCondition(model: AnyModel, query: AnyQuery, path: string, own: Fields, better: Fields): void {
  const condition = trust(model, own)[path];
  const part = partsOf(filterOf(query)).find((each) => isDeepStrictEqual(each[path], condition));
  if (part) Object.assign(part, trust(model, better));
}

/**
 * For a read that starts from the nodes with these ids. It looks them up if only they tell the tree, and makes sure that
 * the tree is built, unless this process has seen that it is.
 */
export function preparation(model: AnyModel, tree: Tree | undefined, ids: readonly unknown[]): ReadExtras['prepare'] {
  return async (query) => {
    const store = await openStore(model);
    const visible = tree ? undefined : await visibleRows(baseModelOf(model), undefined, sharedOptions(query), ids);
    const rows = [...(visible?.values() ?? [])];
    const trees = tree ? [tree] : store.layout.treesOf(rows);
    const reader = new Reader(store, sessionFor(model, query.getOptions()));
    await reader.requireBuilt(trees.filter(({ key }) => !store.builtTrees.has(key)));
    if (rows.length === 0 || rows.length !== ids.length) return;
    // A router can then spare the other shards.
    query.and([trust(model, store.layout.inAnyOf(trees))]);
    const unused = [rows];
    extrasOf(query).tree = { ...extrasOf(query).tree, takeLookedUp: () => unused.pop() };
  };
}
