/** The options `after` and `before` of a list, by which a node's id serves as a cursor. */

import { anyOf, type Filter } from '../../engine/store/driver.js';
import { type Node, SORT_KEY, type Tree } from '../../engine/store/place.js';
import { getPath, omit, type Sort } from '../../engine/store/values.js';
import { invalidOption, TreeError } from '../../errors.js';
import type { CallOptions } from '../../mongoose/arguments.js';
import { layoutOf } from '../../mongoose/open.js';
import { idOf } from '../../mongoose/references.js';
import type { Built, Edge } from './read.js';

/** The server's order of types, after null. A comparison holds only within one of these groups. */
const TYPES = [
  ['number'],
  ['string', 'symbol'],
  ['object'],
  ['binData'],
  ['objectId'],
  ['bool'],
  ['date'],
  ['timestamp'],
  ['regex'],
];
const RANKS_BY_CLASS: Record<string, number> = { Long: 0, Decimal128: 0, Binary: 3, ObjectId: 4, Timestamp: 7 };

function rankOf(value: unknown): number {
  if (value instanceof Date) return 6;
  if (value instanceof RegExp) return 8;
  return RANKS_BY_CLASS[Object(value)._bsontype] ?? { number: 0, string: 1, boolean: 5 }[typeof value as string] ?? 2;
}

/** Conditions, one of which a field meets if it sorts beyond the value. Null and a missing field sort first, then NaN. */
function beyond(field: string, value: unknown, direction: number): Filter[] {
  if (value == null) return direction > 0 ? [{ [field]: { $ne: null } }] : [];
  if (field === SORT_KEY) return [{ [field]: { [direction > 0 ? '$gt' : '$lt']: value } }];
  const rank = rankOf(value);
  const $type = (direction > 0 ? TYPES.slice(rank + 1) : TYPES.slice(0, rank)).flat();
  const sameType = Number.isNaN(value)
    ? direction > 0 && [{ $gte: Number.NEGATIVE_INFINITY }]
    : direction > 0
      ? [{ $gt: value }]
      : [{ $lt: value }, ...(rank === 0 ? [Number.NaN] : [])];
  return [...(sameType || []), ...($type.length > 0 ? [{ $type }] : []), ...(direction < 0 ? [null] : [])].map(
    (condition) => ({ [field]: condition }),
  );
}

function sortedValue({ model }: Built, { row }: Node, field: string, direction: unknown): unknown {
  const paths = field.split('.').map((_, index, names) => names.slice(0, index + 1).join('.'));
  const isList = (path: string) => Array.isArray(getPath(row, path)) || model.schema.path(path)?.instance === 'Array';
  if (typeof direction !== 'number' || paths.some(isList))
    throw invalidOption(
      `after and before cannot follow a sort by "${field}", which has no single value. Page with skip.`,
    );
  return getPath(row, field) ?? null;
}

export function edgesOf({ after, before }: CallOptions): Edge[] {
  return Object.entries({ after, before }).flatMap(([side, node]) => (node == null ? [] : ({ side, node } as Edge)));
}

/** The part of a list that lies on the edge's side of its node, in the order of `sort`, which has no ties. */
export function boundOf(
  built: Built,
  { side, node: given }: Edge,
  node: Node | undefined,
  places: readonly Node[],
  trees: readonly Tree[],
  sort: Sort,
): Filter {
  const { model, read } = built;
  if (!node || !trees.some(({ key }) => key === node.tree.key) || !read.has?.(places, node)) {
    const id = idOf(model, given);
    throw new TreeError(
      'TREE_CONFLICT',
      `Node ${id} is not in this list, or no longer. Start again from the first page.`,
      [id],
    );
  }
  const { scopeFields } = layoutOf(model);
  const order = Object.entries(trees.length > 1 ? sort : omit(sort, ...scopeFields));
  // In reversed display order `before` keeps its side, and so does a range. `after` alone goes on down the reversed list.
  const [first, firstDirection] = order.find(([field]) => !scopeFields.includes(field)) ?? [];
  const keepsSides = first === SORT_KEY && read.edges?.some((edge) => edge.side === 'before');
  const sign = (side === 'after' ? 1 : -1) * (keepsSides ? (firstDirection as number) : 1);

  const [ties, branches]: [Filter, Filter[]] = [{}, []];
  for (const [field, direction] of order) {
    const value = sortedValue(built, node, field, direction);
    branches.push(...beyond(field, value, direction * sign).map((condition) => ({ ...ties, ...condition })));
    if (field === SORT_KEY && trees.length === 1) break;
    ties[field] = { $eq: value };
  }
  return anyOf(branches);
}
