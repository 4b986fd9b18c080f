/** The reads that return a query. */

import { readOptions } from '../model/arguments.js';
import { type AnyDocument, type AnyModel, type AnyQuery, isNew, modelOf } from '../model/internals/index.js';
import { namedRows, visibleRows } from '../model/named-nodes.js';
import { baseModelOf, layoutOf } from '../model/open.js';
import { idOf, idsOf, sessionOption, treeNamedBy } from '../model/references.js';
import { settingsOf } from '../model/settings.js';
import { siblingOrder } from '../model/translate.js';
import { NOTHING } from '../store/driver.js';
import { assertFitOneCommand } from '../store/id-lists.js';
import { uniqueBy } from '../store/lists.js';
import { CHILD_COUNT, DEPTH, SORT_KEY, type Tree } from '../store/place.js';
import { type Fields, type Sort, valueKey } from '../store/values.js';
import { buildQuery, KEY_ORDER, type Read } from './build-query.js';
import { loadedAncestors, loadedParentId, loadedSortKey } from './loaded.js';
import { replaceCondition, sharedOptions } from './preparation.js';
import { type Subtrees, subtreesOf } from './subtrees.js';
import { getSubtreeTotals } from './totals.js';
import { childrenOf, commonTree, queryFrom, queryOf, unknownScope, withinDepth } from './tree-query.js';

function about(node: AnyDocument) {
  const model = modelOf(node);
  const settings = settingsOf(model);
  return { model, settings, id: idOf(model, node), parentId: () => loadedParentId(node, settings.parentField) };
}

/** `pick` chooses among the ancestors' ids. Those of an unsaved node may first have to be looked up. */
function amongAncestors(node: AnyDocument, tree: Tree | undefined, pick: (ids: unknown[]) => unknown[]): Read {
  const { model, settings } = about(node);
  const { ids, isWhole } = loadedAncestors(node, settings.parentField);
  const filter = { _id: { $in: pick(ids) } };
  if (isWhole) return { filter };
  const prepare = async (query: AnyQuery) => {
    const layout = layoutOf(model);
    const [known] = (
      await visibleRows(baseModelOf(model), tree && [tree], sharedOptions(query), ids.slice(0, 1))
    ).values();
    if (!known) return;
    const parent = layout.nodeOf(known);
    const whole = { ...layout.inTree(parent.tree), _id: { $in: pick([...parent.ids, ...ids.slice(1)]) } };
    replaceCondition(model, query, '_id', filter, whole);
  };
  return { filter, prepare, completesFilter: true };
}

function descendantOrder(model: AnyModel): Sort {
  const settings = settingsOf(model);
  return settings.order ? { [DEPTH]: 1, ...siblingOrder(settings) } : KEY_ORDER;
}

function subtreeRead(
  node: AnyDocument,
  tree: Tree | undefined,
  reach: Omit<Subtrees, 'model' | 'tree' | 'nodes'>,
): Read {
  return isNew(node) ? { filter: NOTHING } : subtreesOf({ ...reach, model: modelOf(node), tree, nodes: [node] });
}

/** The nodes after or before a node's place as loaded. The node itself may have moved there since. */
function beyond(node: AnyDocument, direction: 1 | -1): Fields {
  return { [SORT_KEY]: { [direction === 1 ? '$gt' : '$lt']: loadedSortKey(node) }, _id: { $ne: about(node).id } };
}

function neighbour(node: AnyDocument, call: string, options: unknown, direction: 1 | -1): AnyQuery {
  const { model, parentId } = about(node);
  return queryFrom(node, readOptions(call, options, 'session'), (tree) => {
    // An unsaved node will be the last child.
    const side = isNew(node) ? direction === 1 && NOTHING : beyond(node, direction);
    return {
      one: true,
      filter: { ...childrenOf(model, tree, parentId()), ...side },
      sort: { [SORT_KEY]: direction },
      isSortFixed: true,
    };
  });
}

function inDisplayOrder(node: AnyDocument, call: string, options: unknown, direction: 1 | -1): AnyQuery {
  return queryFrom(node, readOptions(call, options, 'session'), (tree) => {
    const filter = beyond(node, direction);
    if (!tree) throw unknownScope(modelOf(node), "A node's neighbours");
    return { one: true, filter, sort: { [SORT_KEY]: direction }, isSortFixed: true };
  });
}

export const readMethods = {
  getParent(this: AnyDocument, options?: unknown) {
    const { parentId } = about(this);
    return queryFrom(this, readOptions('getParent', options, 'session'), () => ({
      one: true,
      filter: parentId() === null ? NOTHING : { _id: parentId() },
    }));
  },

  getRoot(this: AnyDocument, options?: unknown) {
    const { id } = about(this);
    return queryFrom(this, readOptions('getRoot', options, 'session'), (tree) => ({
      ...amongAncestors(this, tree, (ids) => [ids[0] ?? id]),
      one: true,
    }));
  },

  getAncestors(this: AnyDocument, given?: unknown) {
    const options = readOptions('getAncestors', given, 'includeSelf', 'session');
    const self = options.includeSelf ? [about(this).id] : [];
    return queryFrom(this, options, (tree) => ({
      ...amongAncestors(this, tree, (ids) => [...ids, ...self]),
      sort: KEY_ORDER,
      isSortFixed: true,
    }));
  },

  getChildren(this: AnyDocument, given?: unknown) {
    const options = readOptions('getChildren', given, 'after', 'before', 'includeSelf', 'session');
    const { model, settings, id } = about(this);
    return queryFrom(this, options, (tree) => {
      if (!options.includeSelf)
        return { filter: isNew(this) ? NOTHING : childrenOf(model, tree, id), sort: siblingOrder(settings) };
      return { ...subtreeRead(this, tree, { ...options, maxDepth: 1 }), sort: descendantOrder(model) };
    });
  },

  getDescendants(this: AnyDocument, given?: unknown) {
    const options = readOptions('getDescendants', given, 'after', 'before', 'includeSelf', 'maxDepth', 'session');
    return queryFrom(this, options, (tree) => ({
      ...subtreeRead(this, tree, options),
      sort: descendantOrder(modelOf(this)),
    }));
  },

  getLeaves(this: AnyDocument, given?: unknown) {
    const options = readOptions('getLeaves', given, 'includeSelf', 'maxDepth', 'session');
    return queryFrom(this, options, (tree) => {
      const read = subtreeRead(this, tree, { ...options, mayLackSelf: true });
      return { ...read, filter: { ...read.filter, [CHILD_COUNT]: 0 }, sort: KEY_ORDER };
    });
  },

  getSiblings(this: AnyDocument, given?: unknown) {
    const options = readOptions('getSiblings', given, 'includeSelf', 'session');
    const { model, settings, id, parentId } = about(this);
    return queryFrom(this, options, (tree) => ({
      filter: { ...childrenOf(model, tree, parentId()), ...(!options.includeSelf && { _id: { $ne: id } }) },
      sort: siblingOrder(settings),
    }));
  },

  getPreviousSibling(this: AnyDocument, options?: unknown) {
    return neighbour(this, 'getPreviousSibling', options, -1);
  },

  getNextSibling(this: AnyDocument, options?: unknown) {
    return neighbour(this, 'getNextSibling', options, 1);
  },

  getPrevious(this: AnyDocument, options?: unknown) {
    return inDisplayOrder(this, 'getPrevious', options, -1);
  },

  getNext(this: AnyDocument, options?: unknown) {
    return inDisplayOrder(this, 'getNext', options, 1);
  },
};

export const readStatics = {
  getSubtreeTotals,

  getRoots(this: AnyModel, given?: unknown) {
    const options = readOptions('getRoots', given, 'after', 'before', 'scope', 'session');
    const tree = treeNamedBy(this, 'getRoots', options.scope);
    return queryOf(this, tree, options, { filter: childrenOf(this, tree, null), sort: siblingOrder(settingsOf(this)) });
  },

  getLeaves(this: AnyModel, given?: unknown) {
    const options = readOptions('getLeaves', given, 'scope', 'maxDepth', 'session');
    const filter = { [CHILD_COUNT]: { $in: [0, null] }, ...withinDepth(options.maxDepth) };
    return queryOf(this, treeNamedBy(this, 'getLeaves', options.scope), options, { filter, sort: KEY_ORDER });
  },

  getDescendantsOf(this: AnyModel, nodes: unknown, given?: unknown) {
    const options = readOptions(
      'getDescendantsOf',
      given,
      'after',
      'before',
      'includeSelf',
      'maxDepth',
      'scope',
      'session',
    );
    const tops = uniqueBy([nodes].flat(), (node) => valueKey(idOf(this, node)));
    const ids = idsOf(this, tops);
    const copies = (options.includeSelf ? 2 : 1) + (options.maxDepth ? 1 : 0);
    assertFitOneCommand('getDescendantsOf', ids, copies);
    const tree = commonTree(this, 'getDescendantsOf', nodes, options.scope);
    const byTree = tree || ids.length === 1 ? [] : settingsOf(this).scope.map((field) => [field, 1]);
    const sort = { ...Object.fromEntries(byTree), ...descendantOrder(this) };
    return queryOf(this, tree, options, { ...subtreesOf({ ...options, model: this, tree, nodes: tops }), sort }, ids);
  },

  async getCommonAncestor(this: AnyModel, nodes: unknown, given?: unknown) {
    const options = readOptions('getCommonAncestor', given, 'scope', 'session', 'withHidden');
    const near = commonTree(this, 'getCommonAncestor', nodes, options.scope);
    const rows = await namedRows(this, [nodes].flat(), options, near);
    const places = rows.map((row) => layoutOf(this).nodeOf(row));
    const [first] = places;
    const shared = first?.ids.findLast((id, level) =>
      places.every((place) => valueKey(place.ids[level]) === valueKey(id)),
    );
    if (!first || shared === undefined) return null;
    return buildQuery(baseModelOf(this), first.tree, sessionOption(options), { one: true, filter: { _id: shared } });
  },
};
