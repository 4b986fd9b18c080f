/** Builds the Mongoose queries that the reads return. They go through the model, so its hooks and helpers apply. */

import { notBuilt, TreeError } from '../errors.js';
import { type CallOptions, parseSort } from '../model/arguments.js';
import { type AnyDocument, type AnyModel, type AnyQuery, isDocument, modelOf } from '../model/internals.js';
import { baseModelOf, layoutOf, openStore } from '../model/open.js';
import { extrasOf, type ReadExtras } from '../model/queries.js';
import { fieldOf, isNode, sessionFor, sessionOption, treeNamedBy, treeOfDocument } from '../model/references.js';
import { siblingOrder } from '../model/schema.js';
import { settingsOf } from '../model/settings.js';
import { PATH, type Row, SORT_KEY, type Tree } from '../store/place.js';
import { Reader } from '../store/reader.js';
import { type Fields, isPlainObject, omit, type Sort, valueKey } from '../store/values.js';
import { isUnbuilt } from './loaded.js';

export const KEY_ORDER: Sort = { [SORT_KEY]: 1 };
export const NOTHING: Fields = { _id: { $in: [] } };

export interface Read extends ReadExtras {
  readonly filter: Fields;
  readonly one?: boolean;
}

/** Marks the plugin's own operators, which `sanitizeFilter` would otherwise take for an injection. */
export function trust(model: AnyModel, filter: Fields): Fields {
  const entries = Object.entries(filter).map(([path, condition]) => {
    if (path === '$or' || path === '$and') return [path, (condition as Fields[]).map((part) => trust(model, part))];
    return [path, isPlainObject(condition) ? model.base.trusted({ ...condition }) : condition];
  });
  return Object.fromEntries(entries);
}

export function buildQuery(
  model: AnyModel,
  tree: Tree | undefined,
  session: Pick<CallOptions, 'session'>,
  { filter, one, ...extras }: Read,
): AnyQuery {
  const scope = tree ? layoutOf(model).inTree(tree) : {};
  // Under $and, so that a condition chained on the same field narrows the read and does not replace it.
  const own = { ...scope, ...filter };
  const conditions = trust(model, Object.keys(own).length > 0 ? { ...scope, $and: [own] } : {});
  const query = (one
    ? model.findOne(conditions, null, session)
    : model.find(conditions, null, session)) as unknown as AnyQuery;
  extrasOf(query).tree = extras;
  return query.transform((result) => {
    const mayLackPlace = query.selected() || isPlainObject(query.mongooseOptions().lean);
    const stray = mayLackPlace
      ? undefined
      : [result].flat().find((node) => isNode(node) && fieldOf(node, SORT_KEY) === undefined);
    if (stray) throw notBuilt([fieldOf(stray as Fields, '_id')]);
    return result;
  }) as AnyQuery;
}

/** The plugin's order of siblings, or the one that a call gives in its place. */
export function orderOf(model: AnyModel, order: unknown): Sort {
  const settings = settingsOf(model);
  return siblingOrder({ ...settings, order: parseSort(order) ?? settings.order });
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
  if (ids.length === 0) return new Map();
  const query = buildQuery(baseModelOf(model), tree, queryOptions, { filter: { _id: { $in: ids } }, sort: {} });
  const rows = await rowsOf(query, layoutOf(model).fields);
  return new Map(rows.map((row) => [valueKey(row._id), row]));
}

/** The options that a look-up takes over from the query that it serves: its session, and whatever middleware reads. */
export function sharedOptions(query: AnyQuery): Fields {
  return omit(query.getOptions(), 'sort', 'skip', 'limit', 'projection', 'hint', 'explain', 'batchSize');
}

/** The tree that all the nodes are in, if that can be told without a query. */
export function commonTree(model: AnyModel, call: string, nodes: unknown, scope: Fields | undefined): Tree | undefined {
  if (scope || !layoutOf(model).isScoped) return treeNamedBy(model, call, scope);
  const trees = [nodes].flat().map((node) => (isDocument(node) ? treeOfDocument(node) : undefined));
  return trees.every((tree) => tree?.key === trees[0]?.key) ? trees[0] : undefined;
}

/** A read that starts from a node. If the node's place is missing, it is the query that fails, as with a cast error. */
export function queryFrom(node: AnyDocument, options: CallOptions, plan: (tree: Tree | undefined) => Read): AnyQuery {
  const model = baseModelOf(modelOf(node));
  const tree = treeOfDocument(node);
  const session = sessionOption(options, node);
  try {
    if (isUnbuilt(node)) throw notBuilt([fieldOf(node, '_id')]);
    // An unsaved node may not have been given its scope yet.
    const awaitsScope = node.isNew && tree?.values.includes(null) && fieldOf(node, layoutOf(model).parentField) != null;
    const known = awaitsScope ? undefined : tree;
    const prepare = node.isSelected(SORT_KEY) ? undefined : builtCheck(model, tree, [fieldOf(node, '_id')]);
    return buildQuery(model, known, session, { prepare, ...plan(known) });
  } catch (error) {
    if (!(error instanceof TreeError)) throw error;
    const failed = buildQuery(model, tree, session, { filter: NOTHING, prepare: () => Promise.reject(error) });
    return failed.error(error);
  }
}

/** Makes sure that a tree is built, unless this process has seen that it is. Without the tree, the nodes tell it. */
function builtCheck(model: AnyModel, tree: Tree | undefined, ids: readonly unknown[]): ReadExtras['prepare'] {
  return async (query) => {
    const store = await openStore(model);
    const reader = new Reader(store, sessionFor(model, query.getOptions()));
    const rows = tree ? [] : [...(await visibleRows(model, tree, sharedOptions(query), ids)).values()];
    const trees = tree ? [tree] : store.layout.treesOf(rows);
    await reader.requireBuilt(trees.filter(({ key }) => !store.builtTrees.has(key)));
    // A router can then spare the other shards.
    if (rows.length > 0 && rows.length === ids.length) query.and([trust(model, store.layout.inAnyOf(trees))]);
  };
}

/** A read that starts from a model, and perhaps from the nodes with these ids. */
export function queryOf(
  model: AnyModel,
  tree: Tree | undefined,
  options: CallOptions,
  read: Read,
  ids: readonly unknown[] = [],
): AnyQuery {
  return buildQuery(model, tree, sessionOption(options), { ...read, prepare: builtCheck(model, tree, ids) });
}

/** Selects by id, so that a stale node yields its own descendants and never another's. */
export function descendantsOf(model: AnyModel, ids: readonly unknown[], { includeSelf, maxDepth }: CallOptions): Read {
  const layout = layoutOf(model);
  const isOne = ids.length === 1;
  const anId = isOne ? layout.exactly(ids[0]) : { $in: ids };
  let below: Fields = { [PATH]: anId };
  if (maxDepth === 0) below = NOTHING;
  if (maxDepth === 1) below = { ...below, [layout.parentField]: anId };
  const filter = includeSelf ? { $or: [{ _id: anId }, below] } : below;
  if (maxDepth === undefined || maxDepth <= 1) return { filter };
  // Counted from the end of each path, as the depth that was loaded may be stale.
  const nearest = { $slice: [{ $ifNull: [`$${PATH}`, []] }, -Math.min(maxDepth, 2 ** 30)] };
  const candidates = includeSelf ? { $concatArrays: [nearest, ['$_id']] } : nearest;
  return {
    filter,
    uncast: () => ({ $expr: { $gt: [{ $size: { $setIntersection: [candidates, { $literal: ids }] } }, 0] } }),
  };
}

export function unknownScope(model: AnyModel, what: string): TreeError {
  const fields = layoutOf(model).scopeFields.join(', ');
  return new TreeError('TREE_NOT_BUILT', `${what} depend on its scope. Load it with ${fields} selected.`);
}

/** The children of a parent, or roots. Without the scope only the index of paths helps. */
export function childrenOf(model: AnyModel, tree: Tree | undefined, parentId: unknown): Fields {
  const layout = layoutOf(model);
  if (!tree && parentId === null) throw unknownScope(model, "A root's siblings");
  return { [layout.parentField]: layout.exactly(parentId), ...(!tree && { [PATH]: parentId }) };
}
