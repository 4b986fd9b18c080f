/** Builds the Mongoose queries that the reads return or send. They go through the model, so its hooks and helpers apply. */

import { SORT_KEY, type Tree } from '../../engine/store/place.js';
import { type Fields, isPlainObject, type Sort, valueKey } from '../../engine/store/values.js';
import { notBuilt } from '../../errors.js';
import { parseSort } from '../../mongoose/arguments.js';
import { placeholderFor } from '../../mongoose/guards.js';
import { type AnyModel, type AnyQuery, operationOf } from '../../mongoose/internals/index.js';
import { layoutOf } from '../../mongoose/open.js';
import { extrasOf, trust } from '../../mongoose/queries.js';
import { fieldOf, idOf, isNode } from '../../mongoose/references.js';
import { settingsOf } from '../../mongoose/settings.js';
import { siblingOrder } from '../../mongoose/translate.js';
import type { Read, Where } from './read.js';
import { sendRead, startRead } from './send.js';

export const KEY_ORDER: Sort = { [SORT_KEY]: 1 };
/** For a read by ids in any order. Unsorted, the server may as well go through the whole tree. */
export const ID_ORDER: Sort = { _id: 1 };

/** The plugin's order of siblings, or the one that a call gives in its place. */
export function orderOf(model: AnyModel, order: unknown): Sort {
  const settings = settingsOf(model);
  return siblingOrder({ ...settings, order: parseSort(order) ?? settings.order });
}

export function buildQuery(model: AnyModel, where: Where, options: Fields, read: Read): AnyQuery {
  const { nodes = [], byId, edges = [], name, one, sort, isSortFixed, isForNesting } = read;
  const layout = layoutOf(model);
  const scope = where.tree ? layout.inTree(where.tree) : {};
  const ids = nodes.map((node) => idOf(model, node));
  const edgeIds = edges.map(({ side, node }) => `${side} ${valueKey(idOf(model, node))}`);
  const isByPlace = !byId || edges.length > 0 || read.isBounded;
  // Under $and, so that a condition chained on the same field narrows the read and does not replace it.
  const own = {
    ...scope,
    ...byId?.(layout, ids),
    ...(isByPlace && placeholderFor(`${[name, ...ids.map(valueKey), ...edgeIds]}`)),
  };
  const conditions = trust(model, { ...scope, $and: [own] });
  const query = (one
    ? model.findOne(conditions, null, options)
    : model.find(conditions, null, options)) as unknown as AnyQuery;

  const built = { ...where, model, read, own, scope, isByPlace: Boolean(isByPlace) };
  extrasOf(query).tree = {
    sort,
    isSortFixed,
    isForNesting,
    start: (self, operation) => startRead(built, self, operation),
    send: (self, command) => sendRead(built, self, command),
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

/** A query that is one of several commands of a read, whose moment and places are settled. */
export function queryWithin(
  model: AnyModel,
  tree: Tree | undefined,
  within: Where['within'],
  options: Fields,
  read: Read,
): AnyQuery {
  return buildQuery(model, { tree, within }, options, read);
}
