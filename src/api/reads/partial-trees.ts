/** What `getTree` reads from, and its options `levels` and `match`, which take several queries. */

import { fitOneFilter, idChunks } from '../../engine/store/command-size.js';
import type { Filter } from '../../engine/store/driver.js';
import { uniqueBy } from '../../engine/store/lists.js';
import { CHILD_COUNT, PATH, type Row, SORT_KEY } from '../../engine/store/place.js';
import { type Fields, omit, pick, sameValue, valueKey } from '../../engine/store/values.js';
import { notBuilt } from '../../errors.js';
import type { CallOptions, Level } from '../../mongoose/arguments.js';
import type { AnyDocument, AnyModel, AnyQuery } from '../../mongoose/internals/index.js';
import { layoutOf } from '../../mongoose/open.js';
import { rowsOf, trust } from '../../mongoose/queries.js';
import { idOf, sessionOption, treeNamedBy, treeOfDocument } from '../../mongoose/references.js';
import { readAtOneMoment } from './anchors.js';
import { buildQuery, KEY_ORDER, orderOf } from './build-query.js';
import { identityOf } from './identity.js';
import { optionsOfCall } from './moment.js';
import { childrenOf, matching, type Read, type Where, withinDepth } from './read.js';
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
    : maxDepth === 1
      ? matching((layout) => childrenOf(layout, null))
      : withinDepth(maxDepth);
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

// The `levels` option of `getTree`.

/** The nodes that a search has left. If their ids are too many for a filter, the others are dropped after each query. */
interface Candidates {
  readonly filter: Fields;
  readonly keys?: ReadonlySet<string>;
}

function candidatesOf(ids: unknown[] | undefined): Candidates {
  if (!ids) return { filter: {} };
  return fitOneFilter(ids) ? { filter: { _id: { $in: ids } } } : { filter: {}, keys: new Set(ids.map(valueKey)) };
}

/** One page of each parent's children. The server can cut only one page a query, so several are cut here. */
async function pagesUnder(source: Source, parentIds: unknown[], level: Level, candidates: Candidates): Promise<Row[]> {
  const { filter: among, keys } = candidates;
  const { model } = source;
  const { skip = 0, limit } = level;
  const { parentField, scopeFields } = layoutOf(model);
  const fields = [parentField, SORT_KEY, CHILD_COUNT];
  const sort = omit(orderOf(model, level.order), ...scopeFields);
  const isSortFixed = level.order !== undefined;
  if (parentIds.length === 1 && !keys) {
    const query = source
      .query(
        matching((layout) => ({ ...childrenOf(layout, parentIds[0]), ...among }), {
          sort,
          isSortFixed,
          isOneFamily: true,
        }),
      )
      .skip(skip);
    return rowsOf(limit === undefined ? query : query.limit(limit), fields);
  }

  const filter = { [parentField]: { $in: parentIds }, ...among };
  // Family by family, as the index of children has them.
  const rows = await rowsOf(
    source.query(matching(() => filter, { sort: { [parentField]: sort[SORT_KEY] ?? 1, ...sort }, isSortFixed })),
    fields,
  );
  const families = new Map(parentIds.map((id) => [valueKey(id), [] as Row[]]));
  for (const row of rows) if (keys?.has(valueKey(row._id)) ?? true) families.get(valueKey(row[parentField]))?.push(row);
  return [...families.values()].flatMap((family) => family.slice(skip).slice(0, limit));
}

/** The ids of the top and of every node on a page, with siblings in order. One query a level. */
export async function pageLevels(
  source: Source,
  levels: readonly Level[],
  { order, maxDepth = Number.POSITIVE_INFINITY }: CallOptions,
  candidates: unknown[] | undefined,
): Promise<unknown[]> {
  if (candidates?.length === 0) return [];
  const among = candidatesOf(candidates);
  const chosen = new Map<string, unknown>(source.topId === null ? [] : [[valueKey(source.topId), source.topId]]);
  let parentIds = [source.topId];
  for (let depth = 0; depth < maxDepth && parentIds.length > 0; depth++) {
    // A skip pages through one level, and would lose the first children of all deeper ones.
    const level = levels[depth] ?? { ...levels.at(-1), skip: 0 };
    if (level.limit === 0) break;
    const pages: Row[][] = [];
    for (const some of idChunks(parentIds))
      pages.push(await pagesUnder(source, some, { ...level, order: level.order ?? order }, among));
    parentIds = [];
    for (const { _id, treeInfo } of pages.flat()) {
      if (treeInfo?.sortKey === undefined) throw notBuilt([_id]);
      // A damaged tree may have a cycle.
      if (treeInfo.childCount > 0 && !chosen.has(valueKey(_id))) parentIds.push(_id);
      chosen.set(valueKey(_id), _id);
    }
  }
  return [...chosen.values()];
}

// The `match` option of `getTree`.

/** The nodes that match and their ancestors, as `fetch` loads and orders them. Two queries. */
export async function search(
  source: Source,
  match: Filter,
  fetch: (read: Read, among?: Filter) => Promise<Fields[]>,
): Promise<Fields[]> {
  const layout = layoutOf(source.model);
  const all = { ...source.all, sort: KEY_ORDER };
  const matches = await rowsOf(source.query(all).and([match as never]), [PATH, SORT_KEY]);
  if (matches.length === 0) return [];
  const lineages = matches.map((row) => {
    const { ids } = layout.nodeOf(row);
    return source.topId === null ? ids : ids.slice(ids.findIndex((id) => sameValue(id, source.topId)));
  });
  const ids = uniqueBy(lineages.flat(), valueKey);
  // Where the ids are too many for a query, all nodes are read, and the others dropped below.
  const nodes = await fetch(all, fitOneFilter(ids) ? trust(source.model, { _id: { $in: ids } }) : undefined);

  // A hidden node hides the matches below it, and its ancestors must not give them away.
  const keyOf = (node: Fields) => valueKey(identityOf(node, '_id'));
  const visible = new Set(nodes.map(keyOf));
  const whole = lineages.map((ids) => ids.map(valueKey)).filter((keys) => keys.every((key) => visible.has(key)));
  const kept = new Set(whole.flat());
  return nodes.filter((node) => kept.has(keyOf(node)));
}
