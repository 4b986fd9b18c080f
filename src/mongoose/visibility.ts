/** Learns from the model's `find` which nodes are hidden from a call: another tenant's, say, or soft-deleted ones. */

import type { Visibility } from '../engine/changes/context.js';
import { lookUp } from '../engine/changes/look-up.js';
import type { Hiding } from '../engine/plan/operations.js';
import { asStored, type Filter, LOGICAL_OPERATORS, NOTHING, type Session } from '../engine/store/driver.js';
import { getOrAdd } from '../engine/store/lists.js';
import type { Row, Tree } from '../engine/store/place.js';
import { Reader, WHOLE_ROWS } from '../engine/store/reader.js';
import { type Fields, isPlainObject, sameValue, valueKey, withPaths } from '../engine/store/values.js';
import { notFound, type Role, TreeError } from '../errors.js';
import { type CallOptions, type CallVisibility, visibilityIn } from './arguments.js';
import {
  type AnyDocument,
  type AnyModel,
  type AnyQuery,
  defaultProjectionOf,
  finalFilterOf,
  isDocument,
  isNew,
  mayAddConditions,
  modelOf,
  storedValue,
} from './internals/index.js';
import { baseModelOf, layoutOf, openStore } from './open.js';
import { trust } from './queries.js';
import { freshQueryOptions, idOf, sessionFor, sessionOption, treeNamedBy, treeOfDocument } from './references.js';
import { hasPlugin } from './settings.js';

/** A document that has come from the database, and so shows that the caller may see its node. */
export const isLoaded = (node: unknown): node is AnyDocument => isDocument(node) && !isNew(node);

export function trustLoaded({ trusted }: Pick<Visibility, 'trusted'>, nodes: readonly unknown[]): void {
  for (const node of nodes) if (isLoaded(node)) trusted.add(valueKey(storedValue(node, '_id')));
}

/** What the model's `find` adds to a filter on `scope`. It sends no command. */
async function conditionsAddedTo(
  model: AnyModel,
  scope: Filter,
  queryOptions: Fields,
  asked: CallVisibility,
): Promise<Hiding | null> {
  const query = model.find(trust(model, scope), null, queryOptions) as unknown as AnyQuery;
  const filter = (await finalFilterOf(query)) ?? NOTHING;
  asked.projection = query.projection() as Fields | null;
  const { EJSON } = model.base.mongo.BSON;
  const added = Object.entries(filter).filter(
    ([path, condition]) => !(path in scope && sameValue(condition, scope[path])),
  );
  const conditions = Object.fromEntries(added);
  return added.length > 0
    ? { conditions, key: EJSON.stringify(conditions, { relaxed: false }), trusted: new Set() }
    : null;
}

/** Undefined where no node can be hidden, which spares most models all of this. Middleware sees `queryOptions`. */
export function visibilityFor(model: AnyModel, options: unknown, queryOptions: Fields): Visibility | undefined {
  const asked = visibilityIn(options);
  const { isLifted, trusted, taken } = asked;
  if (isLifted || !mayAddConditions(model)) return undefined;
  const ask = async (trees: () => Promise<readonly Tree[]>) => {
    const hiding = await conditionsAddedTo(model, {}, queryOptions, asked).catch(async (error) => {
      // Middleware may refuse every query that does not name a scope.
      if (!hasPlugin(model) || !layoutOf(model).isScoped) throw error;
      return conditionsAddedTo(model, layoutOf(model).inAnyOf(await trees()), queryOptions, asked);
    });
    return hiding && { ...hiding, trusted };
  };
  return { trusted, take: (trees) => getOrAdd(taken, model, () => ask(trees)) };
}

/** The conditions that a node of these trees must meet to be visible to a call, if there are any. */
export async function conditionsFor(model: AnyModel, options: CallOptions, trees: readonly Tree[]) {
  return (await visibilityFor(model, options, sessionOption(options))?.take(async () => trees))?.conditions;
}

/** Those of the rows that are hidden from a call. Without conditions it sends no command. */
export async function hiddenAmong(model: AnyModel, options: CallOptions, rows: readonly Row[]): Promise<Set<Row>> {
  const conditions = rows.length > 0 && (await conditionsFor(model, options, layoutOf(model).treesOf(rows)));
  return conditions
    ? new Reader(await openStore(model), sessionFor(model, options)).failing(conditions, rows)
    : new Set();
}

/** What the conditions demand of the scope fields alone. Every visible node meets the result. */
function onScope(conditions: Filter, fields: readonly string[]): Filter[] {
  const isOnScope = (filter: Filter): boolean =>
    Object.entries(filter).every(([path, condition]) =>
      LOGICAL_OPERATORS.includes(path) ? (condition as Filter[]).every(isOnScope) : fields.includes(path),
    );
  return Object.entries(conditions).flatMap(([path, condition]): Filter[] => {
    const parts = condition as Filter[];
    if (path === '$and') return parts.flatMap((part) => onScope(part, fields));
    if (path === '$nor') return parts.filter(isOnScope).map((part) => ({ $nor: [part] }));
    if (path !== '$or') return fields.includes(path) ? [{ [path]: condition }] : [];
    const branches = parts.map((part) => onScope(part, fields));
    return branches.every(({ length }) => length > 0) ? [{ $or: branches.map(($and) => ({ $and })) }] : [];
  });
}

/** Whether the conditions exclude the scope values of a tree, and so every node that it could have. */
export async function isTreeHidden(model: AnyModel, options: CallOptions, tree: Tree): Promise<boolean> {
  const layout = layoutOf(model);
  const conditions = layout.isScoped ? await conditionsFor(baseModelOf(model), options, [tree]) : undefined;
  const scope = layout.scopeOf(tree);
  const isMet = (part: Filter) =>
    Object.entries(part).every(([path, value]) => path in scope && sameValue(value, scope[path]));
  const $and = onScope(conditions ?? {}, layout.scopeFields).filter((part) => !isMet(part));
  if ($and.length === 0) return false;

  // Only the server can test any other condition. `$facet` gives it one document to do that on, even in an empty tree.
  const pipeline = [
    { $match: NOTHING },
    { $facet: { none: [{ $limit: 1 }] } },
    { $replaceWith: { $literal: withPaths({}, scope) } },
    { $match: { $nor: [{ $and }] } },
  ];
  return (await new Reader(await openStore(model), sessionFor(model, options)).aggregate(pipeline)).length > 0;
}

/** The tree of a write that names no node. */
export async function visibleTree(model: AnyModel, call: string, options: CallOptions): Promise<Tree> {
  const tree = treeNamedBy(model, call, options.scope);
  if (!(await isTreeHidden(model, options, tree))) return tree;
  throw new TreeError('TREE_NODE_NOT_FOUND', `${call}() names a scope that does not exist. Check its values.`);
}

// Finds the stored nodes that a call names. One that is hidden from the call is not found.

/**
 * The fields that place each of the nodes, as the primary has them now. `near` is their likely tree. Throws
 * `TREE_NODE_NOT_FOUND`.
 */
export async function storedRows(
  model: AnyModel,
  nodes: readonly unknown[],
  options: CallOptions,
  role: Role = 'node',
  near?: Tree,
): Promise<Row[]> {
  const ids = nodes.map((node) => idOf(model, node));
  const store = await openStore(model);
  const session = sessionFor(model, options, role === 'node' ? nodes.find(isDocument) : undefined);
  const likelyTree = nodes.filter(isLoaded).map(treeOfDocument)[0] ?? near;
  const slice = await lookUp(store, session, { operations: [], ids, likelyTree });
  const rows = ids.map((id) => slice.rows.get(valueKey(id)));
  const visibility = visibilityIn(options);
  trustLoaded(visibility, nodes);
  const doubtful = rows.filter((row): row is Row => row != null && !visibility.trusted.has(valueKey(row._id)));
  const hidden = await hiddenAmong(baseModelOf(model), { ...options, session: session ?? null }, doubtful);
  return rows.map((row, index) => {
    if (!row || hidden.has(row)) throw notFound(role, ids[index]);
    // The change that follows need not ask again.
    visibility.trusted.add(valueKey(row._id));
    return row;
  });
}

/** A row as a lean query that selects nothing would return it, with its type's model and the projection of that. */
export function asFound(model: AnyModel, row: Row, options: CallOptions) {
  const type = model.discriminators ? modelOf(model.hydrate(asStored(model.base.mongo, row))) : model;
  const [fields, projection = {}] = [
    asStored(model.base.mongo, row),
    defaultProjectionOf(type, visibilityIn(options).projection),
  ];
  const unset = (value: unknown, [name = '', ...rest]: string[]): void => {
    if (Array.isArray(value)) for (const each of value) unset(each, [name, ...rest]);
    else if (isPlainObject(value) && rest.length > 0) unset(value[name], rest);
    else if (isPlainObject(value)) delete value[name];
  };
  for (const [path, isShown] of Object.entries(projection)) if (!isShown) unset(fields, path.split('.'));
  return { type, fields, projection };
}

export function hydrateAsFound(
  model: AnyModel,
  row: Row,
  session: Session | undefined,
  options: CallOptions,
): AnyDocument {
  const { type, fields, projection } = asFound(model, row, options);
  const document: AnyDocument = type.hydrate(
    fields,
    Object.keys(projection).length > 0 ? (projection as never) : undefined,
  );
  if (session) document.$session(session);
  return document;
}

/** A node that a write names by id, as a document. Under `withHidden` middleware must not keep it from the call. */
export async function loadNode(model: AnyModel, id: unknown, options: CallOptions): Promise<AnyDocument | null> {
  if (!visibilityIn(options).isLifted) return model.findOne({ _id: id }, null, freshQueryOptions(model, options));
  const session = sessionFor(model, options);
  const [row] = (await new Reader(await openStore(model), session, WHOLE_ROWS).byIds([id])).values();
  return row ? hydrateAsFound(model, row, session, options) : null;
}
