/** Builds the Mongoose queries that the reads send. They go through the model, so its hooks and helpers apply. */

import { notBuilt } from '../errors.js';
import type { CallOptions } from '../model/arguments.js';
import { type AnyModel, type AnyQuery, operationOf } from '../model/internals/index.js';
import { baseModelOf, layoutOf } from '../model/open.js';
import { extrasOf, type ReadExtras, trust } from '../model/queries.js';
import { fieldOf, isNode } from '../model/references.js';
import type { Filter } from '../store/driver.js';
import type { Layout } from '../store/layout.js';
import { PATH, type Row, SORT_KEY, type Tree } from '../store/place.js';
import { type Fields, isPlainObject, type Sort, valueKey } from '../store/values.js';

export const KEY_ORDER: Sort = { [SORT_KEY]: 1 };
/** For a read by ids in any order. Unsorted, the server may as well go through the whole tree. */
export const ID_ORDER: Sort = { _id: 1 };
export const NOTHING: Fields = { _id: { $in: [] } };

export interface Read extends ReadExtras {
  readonly filter: Fields;
  readonly one?: boolean;
  /** Under `includeSelf`, the part of the filter that selects what is below one of the nodes. */
  readonly belowSelf?: (id: unknown) => Fields;
}

/**
 * The same order, in a form that no index has. Where the index that finds the nodes cannot sort them, the server would
 * otherwise go through the whole tree in key order whenever that yields the first results sooner.
 */
export function afterFinding(sort: Sort): Sort {
  return { ...sort, _id: sort._id ?? 1 };
}

/**
 * Keeps the server from going through the whole tree as `afterFinding` does, but sorts by a path that no node has, and
 * so at almost no cost. It lies inside `_id`, so that a projection still comes ahead of the sort.
 */
export const ANY_ORDER: Sort = { '_id.none': 1 };

/** What a filter says of scopes and ids that equal a string, as patterns. */
function exactPartOf(layout: Layout, filter: Filter): Filter | undefined {
  const part: Filter = {};
  for (const path of [...layout.scopeFields, layout.parentField, '_id', PATH])
    if (typeof filter[path] === 'string') part[path] = layout.exactly(filter[path], true);
  const branches = filter.$or?.map((branch) => exactPartOf(layout, branch));
  if (branches?.length && branches.every((branch) => branch !== undefined)) part.$or = branches;
  return Object.keys(part).length > 0 ? part : undefined;
}

export function buildQuery(
  model: AnyModel,
  tree: Tree | undefined,
  session: Pick<CallOptions, 'session'>,
  { filter, one, belowSelf, ...extras }: Read,
): AnyQuery {
  const scope = tree ? layoutOf(model).inTree(tree) : {};
  // Under $and, so that a condition chained on the same field narrows the read and does not replace it.
  const own = { ...scope, ...filter };
  const conditions = trust(model, Object.keys(own).length > 0 ? { ...scope, $and: [own] } : {});
  const query = (one
    ? model.findOne(conditions, null, session)
    : model.find(conditions, null, session)) as unknown as AnyQuery;
  const sort = belowSelf && extras.sort ? afterFinding(extras.sort) : extras.sort;
  extrasOf(query).tree = { ...extras, sort, exact: exactPartOf(layoutOf(model), own) };
  return query.transform((result) => {
    const mayLackPlace =
      operationOf(query) === 'distinct' || query.selected() || isPlainObject(query.mongooseOptions().lean);
    const stray = mayLackPlace
      ? undefined
      : [result].flat().find((node) => isNode(node) && fieldOf(node, SORT_KEY) === undefined);
    if (stray) throw notBuilt([fieldOf(stray as Fields, '_id')]);
    return result;
  }) as AnyQuery;
}

/** Reads a few fields for the plugin's own use. Middleware may hide rows, but not select or populate in them. */
export async function rowsOf(query: AnyQuery, fields: readonly string[]): Promise<Row[]> {
  query.select([...fields]).lean();
  return (await Object.assign(query, { select: () => query, populate: () => query })) as Row[];
}

/** The stored places of these nodes by `valueKey`, apart from those that query middleware hides. */
export async function visibleRows(
  model: AnyModel,
  tree: Tree | undefined,
  queryOptions: Fields,
  ids: readonly unknown[],
): Promise<Map<string, Row>> {
  const found = new Map<string, Row>();
  for (let left = ids; left.length > 0; ) {
    const query = buildQuery(baseModelOf(model), tree, queryOptions, {
      filter: { _id: { $in: left } },
      sort: ID_ORDER,
    });
    const rows = await rowsOf(query, layoutOf(model).fields);
    for (const row of rows) found.set(valueKey(row._id), row);
    // A hook may cap the number of results.
    const rest = rows.length === query.getOptions().limit ? left.filter((id) => !found.has(valueKey(id))) : [];
    left = rest.length < left.length ? rest : [];
  }
  return found;
}
