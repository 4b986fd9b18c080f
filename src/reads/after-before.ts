/** The options `after` and `before` of a list, by which a node's id serves as a cursor. */
import { isDeepStrictEqual } from 'node:util';
import { invalidOption, TreeError } from '../errors.js';
import { positionsOf, sortKeyAt } from '../keys/sort-key.js';
import type { CallOptions } from '../model/arguments.js';
import { type AnyModel, type AnyQuery, type FirstRead, operationOf } from '../model/internals/index.js';
import { layoutOf } from '../model/open.js';
import { extrasOf, rowsOf, trust } from '../model/queries.js';
import { idOf } from '../model/references.js';
import { settingsOf } from '../model/settings.js';
import type { Filter } from '../store/driver.js';
import { type Node, SORT_KEY, subtreeOf, type Tree } from '../store/place.js';
import { sameValue } from '../store/values.js';
import { buildQuery, ID_ORDER, type Read } from './build-query.js';
import { sharedOptions } from './preparation.js';

/** A page that is still empty after its list has moved so many times is taken for the end. */
const MOST_TRIES = 8;

export interface List {
  readonly model: AnyModel;
  readonly tree: Tree | undefined;
  /** The nodes that the list lies under, which for the roots is none. */
  readonly topIds: readonly unknown[];
  readonly read: Read;
}

interface Edge {
  readonly side: '$gt' | '$lt';
  readonly id: unknown;
}

/** The keys that lie beyond a node. Where the list is one node's, they end with that node's subtree as it is now. */
function beyond({ model, tree, topIds }: List, { side }: Edge, node: Node): Filter[] {
  const layout = layoutOf(model);
  const keys = { [SORT_KEY]: { [side]: node.sortKey }, _id: { $ne: node.id } };
  if (topIds.length === 1) {
    const ids = node.ids.slice(0, node.ids.findIndex((id) => sameValue(id, topIds[0])) + 1);
    const sortKey = sortKeyAt(positionsOf(node.sortKey).slice(0, ids.length));
    return ids.length > 0 ? [keys, layout.inSpan(subtreeOf({ tree: node.tree, ids, sortKey }))] : [keys];
  }
  if (tree) return [keys];
  // The nodes may be in several trees, which the list has one after another.
  const scope = layout.scopeFields.map((field) => `$${field}`);
  return [
    { $or: [{ ...layout.inTree(node.tree), ...keys }, { $expr: { [side]: [scope, { $literal: node.tree.values }] } }] },
  ];
}

/** One look-up, through the list's own filter and the model's middleware. */
async function boundsOf(list: List, edges: readonly Edge[], query: AnyQuery): Promise<Filter[]> {
  const { model, tree, read } = list;
  const layout = layoutOf(model);
  const { filter, byId, uncast } = read;
  const members = buildQuery(model, tree, sharedOptions(query), { filter, byId, uncast, sort: ID_ORDER });
  members.and([trust(model, { _id: { $in: edges.map(({ id }) => id) } })]);
  const rows = await rowsOf(members, layout.fields);
  return edges.flatMap((edge) => {
    const row = rows.find(({ _id }) => sameValue(_id, edge.id));
    if (row) return beyond(list, edge, layout.nodeOf(row));
    const message = `Node ${edge.id} is not in this list, or no longer. Start again from the first page.`;
    throw new TreeError('TREE_CONFLICT', message, [edge.id]);
  });
}

/** The list's read, narrowed to the part that the options name. */
export function partOf(list: List, { after, before }: CallOptions): Read {
  const { model, read } = list;
  const edges = (
    [
      ['$gt', after],
      ['$lt', before],
    ] as const
  ).flatMap(([side, node]) => (node == null ? [] : { side, id: idOf(model, node) }));
  if (edges.length === 0) return read;
  if (settingsOf(model).order)
    throw invalidOption(
      'after and before go by the stored order, which the order option replaces. Page by that field.',
    );
  const { firstRead = (_, first: FirstRead) => first.send(first.filter) } = read;

  return {
    ...read,
    completesFilter: true,
    async prepare(query) {
      await read.prepare?.(query);
      if (operationOf(query) === 'find') return;
      const bounds = await boundsOf(list, edges, query);
      const uncast = () => ({ $and: [...bounds, read.uncast?.() ?? {}] });
      extrasOf(query).tree = { ...extrasOf(query).tree, uncast };
    },
    async firstRead(query, first) {
      let bounds = await boundsOf(list, edges, query);
      for (let tries = 1; ; tries++) {
        const filter = { ...first.filter, $and: [...(first.filter.$and ?? []), ...bounds] };
        const result = await firstRead(query, { ...first, filter });
        if ([result ?? []].flat().length > 0 || tries === MOST_TRIES) return result;
        // A drag since the look-up may have shifted the whole list, and that must not pass for its end.
        const now = await boundsOf(list, edges, query);
        if (isDeepStrictEqual(now, bounds)) return result;
        bounds = now;
      }
    },
  };
}
