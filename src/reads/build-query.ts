/** Builds the Mongoose queries that the reads send. They go through the model, so its hooks and helpers apply. */

import { notBuilt } from '../errors.js';
import type { CallOptions } from '../model/arguments.js';
import { type AnyModel, type AnyQuery, operationOf } from '../model/internals/index.js';
import { layoutOf } from '../model/open.js';
import { extrasOf, type ReadExtras, trust } from '../model/queries.js';
import { fieldOf, isNode } from '../model/references.js';
import type { Filter } from '../store/driver.js';
import type { Layout } from '../store/layout.js';
import { PATH, SORT_KEY, type Tree } from '../store/place.js';
import { type Fields, isPlainObject, type Sort } from '../store/values.js';

export const KEY_ORDER: Sort = { [SORT_KEY]: 1 };
/** For a read by ids in any order. Unsorted, the server may as well go through the whole tree. */
export const ID_ORDER: Sort = { _id: 1 };

export interface Read extends ReadExtras {
  readonly filter: Fields;
  readonly one?: boolean;
  /** The selection of subtrees, which stands apart so that `firstRead` can send another in its place. */
  readonly byId?: Filter;
}

/** What a filter says of scopes and ids that equal a string, as patterns. */
export function exactPartOf(layout: Layout, filter: Filter): Filter | undefined {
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
  { filter, one, byId, ...extras }: Read,
): AnyQuery {
  const scope = tree ? layoutOf(model).inTree(tree) : {};
  // Under $and, so that a condition chained on the same field narrows the read and does not replace it.
  const parts = [{ ...scope, ...filter }, byId ?? {}].filter((part) => Object.keys(part).length > 0);
  const conditions = trust(model, parts.length > 0 ? { ...scope, $and: parts } : {});
  const query = (one
    ? model.findOne(conditions, null, session)
    : model.find(conditions, null, session)) as unknown as AnyQuery;
  extrasOf(query).tree = {
    ...extras,
    exact: parts.flatMap<Filter>((part) => exactPartOf(layoutOf(model), part) ?? []),
  };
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
