/** The `levels` option of `getTree`. */

import { notBuilt } from '../errors.js';
import type { CallOptions, Level } from '../model/arguments.js';
import { layoutOf } from '../model/open.js';
import { rowsOf } from '../model/queries.js';
import { fitOneFilter, idChunks } from '../store/id-lists.js';
import { CHILD_COUNT, type Row, SORT_KEY } from '../store/place.js';
import { type Fields, omit, valueKey } from '../store/values.js';
import { orderOf } from './build-query.js';
import { childrenOf, matching } from './read.js';
import type { Source } from './source.js';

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
      .query(matching((layout) => ({ ...childrenOf(layout, parentIds[0]), ...among }), { sort, isSortFixed }))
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
