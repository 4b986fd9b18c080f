import type { CallOptions } from '../model/arguments.js';
import type { AnyDocument, AnyModel, AnyQuery } from '../model/internals/index.js';
import { idOf, sessionOption, treeNamedBy, treeOfDocument } from '../model/references.js';
import { type Fields, pick } from '../store/values.js';
import { readAtOneMoment } from './anchors.js';
import { buildQuery, withinDepth } from './build-query.js';
import { optionsOfCall } from './moment.js';
import { childrenOf, matching, type Read, type Where } from './read.js';
import { subtreesOf } from './subtrees.js';
/** What one call of `getTree` reads from: a whole tree, or a node's subtree. */
export interface Source {
  readonly model: AnyModel;
  /** The id of the node that the call starts from, or null. */
  readonly topId: unknown;
  /** Every node down to `maxDepth`, with the top. */
  readonly all: Read;
  /** Adds the call's scope, session, `filter` and other query options to a read. */
  query(read: Read): AnyQuery;
}

/** Runs `read` on the tree that a call names, or on the subtree of `top`. What it returns is of one moment. */
export async function readSource(
  model: AnyModel,
  top: AnyDocument | undefined,
  options: CallOptions,
  read: (source: Source) => Promise<Fields[]>,
): Promise<Fields[]> {
  const { maxDepth, filter, match, levels } = options;
  const tree = top ? treeOfDocument(top) : treeNamedBy(model, 'getTree', options.scope);
  const all = top
    ? subtreesOf([top], { maxDepth, includeSelf: true })
    : matching((layout) => (maxDepth === 1 ? childrenOf(layout, null) : withinDepth(maxDepth)));
  const queryOptions = {
    ...options.options,
    ...sessionOption(options, top),
    ...pick({ ...options }, ['collation', 'readPreference', 'maxTimeMS']),
  };
  const sourceIn = (where: Where): Source => ({
    model,
    topId: top ? idOf(model, top) : null,
    all,
    query(part) {
      const query = buildQuery(model, where, queryOptions, part);
      return filter ? query.and([filter as never]) : query;
    },
  });
  if (!match && !levels) return read(sourceIn({ tree }));

  const start = { model, options: optionsOfCall(model, options, top), nodes: top ? [top] : [], tree, isLong: true };
  return readAtOneMoment(
    start,
    async (anchors, moment) =>
      top && !anchors[0] ? [] : read(sourceIn({ tree: anchors[0]?.tree ?? tree, within: { moment, anchors } })),
    (nodes) => nodes.length > 0,
  );
}
