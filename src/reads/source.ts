/** What one call of `getTree` reads from: a whole tree, or a node's subtree. */
import { notBuilt } from '../errors.js';
import type { CallOptions } from '../model/arguments.js';
import { type AnyDocument, type AnyModel, type AnyQuery, modelOf } from '../model/internals/index.js';
import { baseModelOf } from '../model/open.js';
import { idOf, sessionOption, treeOfDocument } from '../model/references.js';
import type { Tree } from '../store/place.js';
import { pick } from '../store/values.js';
import { buildQuery, type Read } from './build-query.js';
import { isUnbuilt } from './loaded.js';
import { subtreesOf } from './subtrees.js';
import { childrenOf, withinDepth } from './tree-query.js';

export interface Source {
  readonly model: AnyModel;
  readonly tree: Tree | undefined;
  /** The id of the node that the call starts from, or null. */
  readonly topId: unknown;
  /** Every node down to `maxDepth`, with the top. */
  readonly all: Read;
  /** Adds the call's scope, session, `filter` and other query options to a read. */
  query(read: Read): AnyQuery;
}

function sourceOf(start: Omit<Source, 'query'>, options: CallOptions, node?: AnyDocument): Source {
  const query = (read: Read) => {
    const built = buildQuery(start.model, start.tree, { ...options.options, ...sessionOption(options, node) }, read);
    built.setOptions(pick({ ...options }, ['collation', 'readPreference', 'maxTimeMS']));
    return options.filter ? built.and([options.filter as never]) : built;
  };
  return { ...start, query };
}

export function wholeTree(model: AnyModel, tree: Tree, options: CallOptions): Source {
  const filter = options.maxDepth === 1 ? childrenOf(model, tree, null) : withinDepth(options.maxDepth);
  return sourceOf({ model, tree, topId: null, all: { filter } }, options);
}

export function subtree(node: AnyDocument, options: CallOptions): Source {
  const model = baseModelOf(modelOf(node));
  const topId = idOf(model, node);
  if (isUnbuilt(node)) throw notBuilt([topId]);
  const tree = treeOfDocument(node);
  const all = subtreesOf({ model, tree, nodes: [node], maxDepth: options.maxDepth, includeSelf: true });
  return sourceOf({ model, tree, topId, all }, options, node);
}
