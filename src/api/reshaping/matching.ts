/** Matches the input of `arrangeTree` and `syncTree` with stored nodes, and tells the caller what became of each. */

import type { Context } from '../../engine/changes/context.js';
import type { Entry } from '../../engine/plan/operations.js';
import { chunks, groupBy } from '../../engine/store/lists.js';
import type { Row, Tree } from '../../engine/store/place.js';
import { IDS_PER_QUERY, Reader } from '../../engine/store/reader.js';
import { getPath, valueKey } from '../../engine/store/values.js';
import { invalidOption, locate, notFound, TreeError } from '../../errors.js';
import { type CallOptions, visibilityIn } from '../../mongoose/arguments.js';
import type { AnyModel } from '../../mongoose/internals/index.js';
import { castField, fieldOf } from '../../mongoose/references.js';
import { hiddenAmong } from '../../mongoose/visibility.js';
import { type Flat, located } from '../input.js';

// Pairs the nodes of nested input with stored ones.

/** A call that takes all there is under a parent, or under the top of a tree. */
export interface Reshaping extends Flat {
  readonly call: string;
  readonly model: AnyModel;
  readonly options: CallOptions;
  readonly context: Context;
  readonly tree: Tree;
  readonly parentId: unknown;
  readonly unchangedSince: number | undefined;
}

/** Each input node's value of a field, cast, or undefined where it has none. */
export function valuesOf({ model, items, describe }: Reshaping, field: string): unknown[] {
  return items.map(({ node }, index) => {
    const value = fieldOf(node, field) ?? undefined;
    return value === undefined
      ? value
      : located(() => castField(model, field, value, `A node's ${field}`), describe, index);
  });
}

/** To a discriminator's model, nodes of other types are hidden too. */
export function hiddenIn({ model, options }: Reshaping, rows: readonly Row[]): Promise<Set<Row>> {
  const { trusted } = visibilityIn(options);
  return hiddenAmong(
    model,
    options,
    rows.filter((row) => !trusted.has(valueKey(row._id))),
  );
}

export type Missing = NonNullable<CallOptions['missing']>;

export interface Key {
  readonly field: string;
  readonly values: readonly unknown[];
  /** Whether a value tells a node only from its siblings. */
  readonly isPath: boolean;
}

/** The stored row of each input node that has one. */
export function match(
  reshaping: Reshaping,
  { field, values, isPath }: Key,
  rows: readonly Row[],
  hidden: ReadonlySet<Row>,
) {
  const { items, describe, parentId, context } = reshaping;
  const keyOf = (value: unknown, under: unknown) =>
    isPath ? `${valueKey(under)}\0${valueKey(value)}` : valueKey(value);
  const stored = groupBy(rows, (row) => keyOf(getPath(row, field), row[context.store.layout.parentField]));

  const matched: (Row | undefined)[] = new Array(items.length);
  const seen = new Set<string>();

  for (const [index, { parent }] of items.entries()) {
    const value = values[index];
    const refuse = (message: string, ids: unknown[]) => locate(invalidOption(message, ids), describe(index));
    if (value === undefined && isPath) throw refuse(`The node has no ${field} to be matched by.`, []);
    if (value === undefined) continue;
    const listed = keyOf(value, parent);
    if (seen.has(listed))
      throw refuse(`The ${field} ${value} is listed twice. List each node once.`, field === '_id' ? [value] : []);
    seen.add(listed);
    if (isPath && parent !== undefined && !matched[parent]) continue;
    const alike = stored.get(keyOf(value, parent === undefined ? parentId : matched[parent]?._id));
    // A hidden node, such as a deleted one, gives way to a visible one with its key, and has no claim to a name.
    const givesWay = hidden.size > 0 && (isPath || alike?.length !== 1);
    const [row, twin] = (givesWay ? alike?.filter((each) => !hidden.has(each)) : alike) ?? [];
    if (row && field === '_id' && hidden.has(row)) throw locate(notFound('node', value), describe(index));
    if (twin)
      throw refuse(`Two stored nodes have the ${field} ${value}. Rename one, or match by another field.`, [
        row?._id,
        twin._id,
      ]);
    matched[index] = row;
  }
  return matched;
}

/** Refuses an input node without a match whose value of a unique field is stored all the same. */
export async function refuseOutsiders(
  reshaping: Reshaping,
  field: string,
  values: readonly unknown[],
  matched: readonly unknown[],
) {
  const { context, tree, parentId, describe } = reshaping;
  const { layout } = context.store;
  const reader = new Reader(context.store, context.session, { projection: undefined, trees: [tree] });
  const unmatched = values.filter((value, index) => value !== undefined && !matched[index]);
  for (const some of chunks(unmatched, IDS_PER_QUERY)) {
    const [row] =
      field === '_id'
        ? (await reader.byIds(some)).values()
        : await reader.rows({ ...layout.inTree(tree), [field]: { $in: some } }, { limit: 1 });
    if (!row) continue;
    const where = describe(values.findIndex((value) => valueKey(value) === valueKey(getPath(row, field))));
    if ((await hiddenIn(reshaping, [row])).size > 0)
      throw locate(field === '_id' ? notFound('node', row._id) : hiddenMatch(), where);
    if (layout.treeOf(row).key !== tree.key)
      throw locate(
        new TreeError('TREE_SCOPE_MISMATCH', `Node ${row._id} is in another tree. Leave it out.`, [row._id]),
        where,
      );
    const isInside = parentId === null || row.treeInfo?.path.some((id) => valueKey(id) === valueKey(parentId));
    const message = isInside
      ? `The _id ${row._id} belongs to a stored node that this one does not match. Leave it out.`
      : `Node ${row._id} is not a descendant of ${parentId}. Start from an ancestor of both, or use moveTo().`;
    throw locate(invalidOption(message, isInside ? [row._id] : [row._id, parentId]), where);
  }
}

export function hiddenMatch(): TreeError {
  const message = 'The stored node with this key is hidden by query middleware, and cannot be changed. Leave it out.';
  return new TreeError('TREE_NODE_NOT_FOUND', message);
}

export function refuseUnknown({ describe }: Reshaping, ids: readonly unknown[], matched: readonly unknown[]): void {
  const index = ids.findIndex((_, at) => !matched[at]);
  if (index >= 0) throw locate(notFound('node', ids[index]), describe(index));
}

// What `syncTree` tells its caller.

interface SyncPlan {
  /** The stored rows, in tree order. */
  readonly rows: readonly Row[];
  readonly hidden: ReadonlySet<Row>;
  /** The listed nodes and those that are kept, in their new tree order. */
  readonly entries: Entry[];
  readonly ids: Record<'inserted' | 'modified' | 'moved' | 'deleted', unknown[]>;
}

/** A node is reordered if its rank changes among the siblings that stay. So a new or deleted sibling reorders none. */
function reorderedIds(reshaping: Reshaping, { rows, hidden, entries, ids }: SyncPlan): unknown[] {
  const planned = entries.map(({ row }) => row);

  const moved = new Set(ids.moved);
  const staying = new Set(planned.filter((row) => row.treeInfo && !moved.has(row._id) && !hidden.has(row)));
  const parentKeyOf = (row: Row) => valueKey(reshaping.context.store.layout.parentIdOf(row));
  const ranksIn = (some: readonly Row[]) =>
    new Map([...groupBy(some, parentKeyOf).values()].flatMap((family) => family.map((row, rank) => [row, rank])));
  const [before, after] = [ranksIn(rows.filter((row) => staying.has(row))), ranksIn([...staying])];
  return [...staying].filter((row) => before.get(row) !== after.get(row)).map((row) => row._id);
}

export function reportOf(reshaping: Reshaping, plan: SyncPlan, hasDetails: boolean | undefined) {
  const { inserted, modified, moved, deleted } = plan.ids;
  return {
    insertedCount: inserted.length,
    modifiedCount: modified.length,
    movedCount: moved.length,
    deletedCount: deleted.length,
    ...(hasDetails && { ids: { inserted, modified, moved, reordered: reorderedIds(reshaping, plan), deleted } }),
  };
}
