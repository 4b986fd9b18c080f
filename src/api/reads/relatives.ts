/** The reads that return a query. */

import { assertFitOneCommand } from '../../engine/store/command-size.js';
import { type Filter, NOTHING } from '../../engine/store/driver.js';
import type { Layout } from '../../engine/store/layout.js';
import { uniqueBy } from '../../engine/store/lists.js';
import { CHILD_COUNT, DEPTH, type Node, PATH, SORT_KEY, type Tree } from '../../engine/store/place.js';
import { type Fields, type Sort, sameValue, valueKey } from '../../engine/store/values.js';
import { notFound } from '../../errors.js';
import { type CallOptions, readOptions } from '../../mongoose/arguments.js';
import { type AnyDocument, type AnyModel, type AnyQuery, isNew, modelOf } from '../../mongoose/internals/index.js';
import { baseModelOf, layoutOf } from '../../mongoose/open.js';
import { fieldOf, idOf, idsOf, sessionOption, treeNamedBy, treeOfDocument } from '../../mongoose/references.js';
import { settingsOf } from '../../mongoose/settings.js';
import { siblingOrder } from '../../mongoose/translate.js';
import { edgesOf } from './after-before.js';
import { type Anchors, commonTree, found, hidingFor, readAtOneMoment, type Start } from './anchors.js';
import { buildQuery, KEY_ORDER, queryWithin } from './build-query.js';
import { notSaved, unsavedLineage } from './loaded.js';
import { optionsOfCall } from './moment.js';
import { amongIds, childrenOf, matching, type Read, withinDepth } from './read.js';
import { subtreesOf } from './subtrees.js';

/** Where a node is. An unsaved one has no key, and will be the last child of its parent. */
export interface Standing {
  /** Root first. */
  readonly ancestorIds: readonly unknown[];
  readonly id: unknown;
  readonly sortKey?: string;
}

/** The stored node that tells where a node is, and how. For an unsaved node that is its nearest saved ancestor, if any. */
export function anchorOf(node: AnyDocument): { nodes: unknown[]; standing(place: Node | undefined): Standing } {
  const model = modelOf(node);
  const id = idOf(model, node);
  if (!isNew(node))
    return {
      nodes: [node],
      standing: (place) => ({ ancestorIds: place?.ids.slice(0, -1) ?? [], id, sortKey: place?.sortKey }),
    };
  const { saved, unsaved } = unsavedLineage(node);
  const ids = unsaved.map((each) => idOf(model, each));
  return {
    nodes: saved === null ? [] : [saved],
    standing: (place) => ({ ancestorIds: [...(place?.ids ?? []), ...ids], id }),
  };
}

/** An unsaved node may not have been given its scope yet. */
function treeAsLoaded(node: AnyDocument): Tree | undefined {
  const tree = treeOfDocument(node);
  const awaitsScope =
    isNew(node) && tree?.values.includes(null) && fieldOf(node, layoutOf(modelOf(node)).parentField) != null;
  return awaitsScope ? undefined : tree;
}

function queryOptionsOf(options: CallOptions, node?: AnyDocument): Fields {
  return { ...sessionOption(options, node), ...(options.withHidden && { withHidden: true }) };
}

function queryFrom(node: AnyDocument, options: CallOptions, read: Read): AnyQuery {
  const model = baseModelOf(modelOf(node));
  const where = { tree: treeAsLoaded(node), checksBuilt: !node.isSelected(SORT_KEY) };
  return buildQuery(model, where, queryOptionsOf(options, node), { ...read, edges: edgesOf(options) });
}

/** A read that goes by where a node stands. */
function around(
  node: AnyDocument,
  call: string,
  options: CallOptions,
  select: (layout: Layout, at: Standing) => Filter,
  more: Read,
): AnyQuery {
  const { nodes, standing } = anchorOf(node);
  const name = `${call} ${options.includeSelf} ${valueKey(fieldOf(node, '_id'))}`;
  return queryFrom(node, options, {
    name,
    nodes,
    byPlace: (layout, [place]) => select(layout, standing(place)),
    ...more,
  });
}

function descendantOrder(model: AnyModel): Sort {
  const settings = settingsOf(model);
  return settings.order ? { [DEPTH]: 1, ...siblingOrder(settings) } : KEY_ORDER;
}

function subtreeRead(node: AnyDocument, options: CallOptions, more?: Filter): Read {
  return isNew(node) ? matching(() => NOTHING) : subtreesOf([node], options, more);
}

const siblingsAt = (layout: Layout, { ancestorIds }: Standing) => childrenOf(layout, ancestorIds.at(-1) ?? null);

function neighbour(node: AnyDocument, call: string, given: unknown, direction: 1 | -1, isSibling: boolean): AnyQuery {
  const select = (layout: Layout, at: Standing) => {
    if (!at.sortKey && !isSibling) throw notSaved(at.id);
    const side = at.sortKey
      ? { [SORT_KEY]: { [direction === 1 ? '$gt' : '$lt']: at.sortKey } }
      : direction === 1 && NOTHING;
    return { ...(isSibling && siblingsAt(layout, at)), ...side };
  };
  return around(node, call, readOptions(call, given, 'session'), select, {
    one: true,
    sort: { [SORT_KEY]: direction },
    isSortFixed: true,
  });
}

const OF_LISTS = ['after', 'before', 'session', 'withHidden'] as const;

export const readMethods = {
  getParent(this: AnyDocument, given?: unknown) {
    const select = (layout: Layout, { ancestorIds }: Standing) => amongIds(layout, ancestorIds.slice(-1));
    return around(this, 'getParent', readOptions('getParent', given, 'session'), select, { one: true });
  },

  getRoot(this: AnyDocument, given?: unknown) {
    const select = (layout: Layout, { ancestorIds, id }: Standing) => amongIds(layout, [ancestorIds[0] ?? id]);
    return around(this, 'getRoot', readOptions('getRoot', given, 'session'), select, { one: true });
  },

  getAncestors(this: AnyDocument, given?: unknown) {
    const options = readOptions('getAncestors', given, 'includeSelf', 'session');
    const select = (layout: Layout, { ancestorIds, id }: Standing) =>
      amongIds(layout, options.includeSelf ? [...ancestorIds, id] : ancestorIds);
    return around(this, 'getAncestors', options, select, { sort: KEY_ORDER, isSortFixed: true });
  },

  getChildren(this: AnyDocument, given?: unknown) {
    const options = readOptions('getChildren', given, 'includeSelf', ...OF_LISTS);
    const model = modelOf(this);
    if (options.includeSelf || isNew(this))
      return queryFrom(this, options, {
        ...subtreeRead(this, { ...options, maxDepth: 1 }),
        sort: descendantOrder(model),
      });
    // Without the scope only the index of paths helps.
    const hasTree = treeOfDocument(this) !== undefined;
    return queryFrom(this, options, {
      name: 'children',
      isOneFamily: true,
      nodes: [this],
      byId: (layout, ids) =>
        ids.length === 0 ? NOTHING : { ...childrenOf(layout, ids[0]), ...(!hasTree && { [PATH]: ids[0] }) },
      byPlace: (layout, [parent]) => childrenOf(layout, parent?.id),
      gainsByRanges: () => !hasTree,
      confirmsPlaces: true,
      has: ([parent], { ids }) => sameValue(ids.at(-2), parent?.id),
      sort: siblingOrder(settingsOf(model)),
    });
  },

  getDescendants(this: AnyDocument, given?: unknown) {
    const options = readOptions('getDescendants', given, 'includeSelf', 'maxDepth', ...OF_LISTS);
    return queryFrom(this, options, { ...subtreeRead(this, options), sort: descendantOrder(modelOf(this)) });
  },

  getLeaves(this: AnyDocument, given?: unknown) {
    const options = readOptions('getLeaves', given, 'includeSelf', 'maxDepth', 'session');
    return queryFrom(this, options, { ...subtreeRead(this, options, { [CHILD_COUNT]: 0 }), sort: KEY_ORDER });
  },

  getSiblings(this: AnyDocument, given?: unknown) {
    const options = readOptions('getSiblings', given, 'includeSelf', 'session');
    const select = (layout: Layout, at: Standing) => ({
      ...siblingsAt(layout, at),
      ...(!options.includeSelf && { _id: { $ne: at.id } }),
    });
    return around(this, 'getSiblings', options, select, {
      isOneFamily: true,
      sort: siblingOrder(settingsOf(modelOf(this))),
    });
  },

  getPreviousSibling(this: AnyDocument, options?: unknown) {
    return neighbour(this, 'getPreviousSibling', options, -1, true);
  },

  getNextSibling(this: AnyDocument, options?: unknown) {
    return neighbour(this, 'getNextSibling', options, 1, true);
  },

  getPrevious(this: AnyDocument, options?: unknown) {
    return neighbour(this, 'getPrevious', options, -1, false);
  },

  getNext(this: AnyDocument, options?: unknown) {
    return neighbour(this, 'getNext', options, 1, false);
  },
};

function queryOf(model: AnyModel, call: string, options: CallOptions, read: Read): AnyQuery {
  const where = read.nodes
    ? commonTree(model, call, read.nodes, options.scope)
    : { tree: treeNamedBy(model, call, options.scope), isTreeNamed: true };
  return buildQuery(model, { ...where, checksBuilt: true }, queryOptionsOf(options), {
    ...read,
    edges: edgesOf(options),
  });
}

/** What a call that is no query starts from. */
export async function startOf(
  model: AnyModel,
  call: string,
  nodes: readonly unknown[],
  options: CallOptions,
  document?: AnyDocument,
): Promise<Start> {
  const where = document ? { tree: treeAsLoaded(document) } : commonTree(model, call, nodes, options.scope);
  const hiding = await hidingFor(model, { nodes, ...where }, options, sessionOption(options, document));
  return { model, options: optionsOfCall(model, options, document), nodes, hiding, ...where };
}

/** Throws for a node that is gone or hidden. */
export function required(model: AnyModel, nodes: readonly unknown[], anchors: Anchors): Node[] {
  const index = anchors.indexOf(undefined);
  if (index >= 0) throw notFound('node', idOf(model, nodes[index]));
  return found(anchors);
}

export const readStatics = {
  getRoots(this: AnyModel, given?: unknown) {
    const options = readOptions('getRoots', given, 'scope', ...OF_LISTS);
    const more: Read = {
      name: 'roots',
      isOneFamily: true,
      has: (_, { ids }) => ids.length === 1,
      sort: siblingOrder(settingsOf(this)),
    };
    return queryOf(
      this,
      'getRoots',
      options,
      matching((layout) => childrenOf(layout, null), more),
    );
  },

  getLeaves(this: AnyModel, given?: unknown) {
    const options = readOptions('getLeaves', given, 'scope', 'maxDepth', 'session');
    const read = withinDepth(options.maxDepth, { [CHILD_COUNT]: { $in: [0, null] } });
    return queryOf(this, 'getLeaves', options, { ...read, sort: KEY_ORDER });
  },

  getDescendantsOf(this: AnyModel, nodes: unknown, given?: unknown) {
    const options = readOptions('getDescendantsOf', given, 'includeSelf', 'maxDepth', 'scope', ...OF_LISTS);
    const tops = uniqueBy([nodes].flat(), (node) => valueKey(idOf(this, node)));
    assertFitOneCommand(
      'getDescendantsOf',
      idsOf(this, tops),
      (options.includeSelf ? 2 : 1) * (options.maxDepth ? 2 : 1),
    );
    // Nodes that were loaded in one tree may be in several by now.
    const byTree = options.scope || tops.length === 1 ? [] : settingsOf(this).scope.map((field) => [field, 1]);
    const sort = { ...Object.fromEntries(byTree), ...descendantOrder(this) };
    return queryOf(this, 'getDescendantsOf', options, { ...subtreesOf(tops, options), sort });
  },

  async getCommonAncestor(this: AnyModel, given: unknown, more?: unknown) {
    const options = readOptions('getCommonAncestor', more, 'scope', 'session', 'withHidden');
    const nodes = [given].flat();
    if (nodes.length === 0) return null;
    return readAtOneMoment(await startOf(this, 'getCommonAncestor', nodes, options), async (anchors, moment) => {
      const [first, ...others] = required(this, nodes, anchors) as [Node, ...Node[]];
      const shared = first.ids.findLast((id, level) => others.every(({ ids }) => sameValue(ids[level], id)));
      if (shared === undefined) return null;
      const read = matching((layout) => amongIds(layout, [shared]), { one: true });
      return queryWithin(baseModelOf(this), first.tree, { moment, anchors: [] }, queryOptionsOf(options), read);
    });
  },
};
