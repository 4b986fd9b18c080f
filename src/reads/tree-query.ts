/** The reads that start from a node or a model, and the filters that they share. */

import { notBuilt, TreeError } from '../errors.js';
import { type CallOptions, parseSort } from '../model/arguments.js';
import {
  type AnyDocument,
  type AnyModel,
  type AnyQuery,
  isDocument,
  isNew,
  modelOf,
} from '../model/internals/index.js';
import { baseModelOf, layoutOf } from '../model/open.js';
import { fieldOf, sessionOption, treeNamedBy, treeOfDocument } from '../model/references.js';
import { settingsOf } from '../model/settings.js';
import { siblingOrder } from '../model/translate.js';
import { NOTHING } from '../store/driver.js';
import { DEPTH, PATH, SORT_KEY, type Tree } from '../store/place.js';
import type { Fields, Sort } from '../store/values.js';
import { partOf } from './after-before.js';
import { buildQuery, type Read } from './build-query.js';
import { isUnbuilt } from './loaded.js';
import { preparation } from './preparation.js';

/** The plugin's order of siblings, or the one that a call gives in its place. */
export function orderOf(model: AnyModel, order: unknown): Sort {
  const settings = settingsOf(model);
  return siblingOrder({ ...settings, order: parseSort(order) ?? settings.order });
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
    const awaitsScope =
      isNew(node) && tree?.values.includes(null) && fieldOf(node, layoutOf(model).parentField) != null;
    const known = awaitsScope ? undefined : tree;
    const read = plan(known);
    const prepare = node.isSelected(SORT_KEY) ? undefined : preparation(model, known, [fieldOf(node, '_id')]);
    const list = { model, tree: known, topIds: [fieldOf(node, '_id')], read: { prepare, ...read } };
    return buildQuery(model, known, session, partOf(list, options));
  } catch (error) {
    if (!(error instanceof TreeError)) throw error;
    const failed = buildQuery(model, tree, session, { filter: NOTHING, prepare: () => Promise.reject(error) });
    return failed.error(error);
  }
}

/** A read that starts from a model, and perhaps from the nodes with these ids. */
export function queryOf(
  model: AnyModel,
  tree: Tree | undefined,
  options: CallOptions,
  read: Read,
  ids: readonly unknown[] = [],
): AnyQuery {
  const list = { model, tree, topIds: ids, read: { ...read, prepare: preparation(model, tree, ids) } };
  return buildQuery(model, tree, sessionOption(options), partOf(list, options));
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

/** Lets nodes without a depth through, so that a tree that is not built shows as such. */
export function withinDepth(maxDepth: number | undefined): Fields {
  return maxDepth === undefined ? {} : { [DEPTH]: { $not: { $gte: maxDepth } } };
}
