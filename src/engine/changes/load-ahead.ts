/**
 * The first query of a change. It gets the rows that are named, and shows that their tree is built. For a small change it
 * also fetches what the plan is likely to want next, as every round trip keeps the tree's other writers waiting.
 */

import { assignedTo, parentAfter } from '../plan/edit.js';
import { equalityOf } from '../plan/filters.js';
import type { Operation } from '../plan/operations.js';
import { MOST_MEASURED, type Slice } from '../plan/slice.js';
import type { Pipeline } from '../store/driver.js';
import type { Layout } from '../store/layout.js';
import { uniqueBy } from '../store/lists.js';
import { type Row, SORT_KEY, subtreeOf, type Tree, topOf } from '../store/place.js';
import { IDS_PER_QUERY, type Reader, unalteredRows } from '../store/reader.js';
import type { Store } from '../store/store.js';
import { valueKey } from '../store/values.js';
import { type Totals, totalsOf } from './limits.js';
import { learnLast } from './load-siblings.js';

const MOST_ROWS = 32;
const MOST_PARENTS = 2;
/** The field in which a row comes with the results of look-ups. */
const AHEAD = 'treeInfo ahead';

/** The parent at whose end an operation puts a node, if it does and that can be told in advance. */
function appendsUnder(layout: Layout, operation: Operation): unknown[] {
  const target = 'target' in operation ? operation.target : undefined;
  if (target)
    return target.kind === 'index' && target.index === -1 && target.parentId !== undefined ? [target.parentId] : [];
  if (operation.kind === 'insert') return [layout.parentIdOf(operation.rows[0] as Row)];
  return operation.kind === 'update' && assignedTo(operation.edit, layout.parentField)
    ? [parentAfter(layout, operation.edit, {})]
    : [];
}

/** The nodes whose subtrees an operation is likely to remove or to rekey. */
function subjectsOf({ layout }: Store, operation: Operation): readonly unknown[] {
  if (operation.kind === 'move') return operation.ids;
  if (!('filter' in operation) || operation.isLikelyLeaf) return [];
  const moves = operation.kind === 'update' && (operation.target || appendsUnder(layout, operation).length > 0);
  const cascades = operation.kind === 'delete' && operation.onDelete === 'cascade';
  return (moves || cascades) && equalityOf(layout, operation)?.paths.includes('_id') ? [operation.filter._id] : [];
}

function lookUps(
  { layout, nodes }: Store,
  tree: Tree,
  parentIds: readonly unknown[],
  subjects: readonly unknown[],
): Pipeline {
  const from = nodes.collectionName;
  const lastChild = (parentId: unknown, index: number) => {
    const $match = { ...layout.inTree(tree), [layout.parentField]: layout.exactly(parentId), [SORT_KEY]: { $gt: '' } };
    const pipeline = [{ $match }, { $sort: { [SORT_KEY]: -1 } }, { $limit: 1 }, { $project: { [SORT_KEY]: 1 } }];
    return { $lookup: { from, pipeline, as: `${AHEAD}.last${index}` } };
  };
  // Every character of a sort key comes before this one, so any other row gets a range that is empty.
  const key = { $cond: [{ $in: ['$_id', { $literal: subjects }] }, { $ifNull: [`$${SORT_KEY}`, '~'] }, '~'] };
  const $expr = { $and: [{ $gte: [`$${SORT_KEY}`, '$$key'] }, { $lt: [`$${SORT_KEY}`, '$$end'] }] };
  const pipeline = [{ $match: { ...layout.inTree(tree), $expr } }, ...totalsOf(layout, MOST_MEASURED)];
  const totals = { from, let: { key, end: { $concat: [{ $toString: key }, '~'] } }, pipeline, as: `${AHEAD}.totals` };
  return [...parentIds.map(lastChild), ...(subjects.length > 0 ? [{ $lookup: totals }] : [])];
}

/** If the tree is not built, nothing is learnt. */
export async function loadAhead(
  reader: Reader,
  slice: Slice,
  operations: readonly Operation[],
  named: readonly unknown[],
  tree: Tree,
): Promise<void> {
  const { store } = reader;
  const { layout } = store;
  const ids = named.filter((id) => !slice.rows.has(valueKey(id)));
  // Under the schema's collation, the _id index and the tree's could not both serve one query.
  if (ids.length === 0 || ids.length > IDS_PER_QUERY || layout.isCollated) return;
  // Before MongoDB 8, a transaction cannot look into a sharded collection.
  const isSharded = store.topology === 'sharded cluster';
  const some = isSharded || ids.length > MOST_ROWS ? [] : operations;
  const parents = uniqueBy(
    some.flatMap((operation) => appendsUnder(layout, operation)),
    valueKey,
  );
  const parentIds = parents.length > MOST_PARENTS ? [] : parents;
  const stages = lookUps(
    store,
    tree,
    parentIds,
    some.flatMap((operation) => subjectsOf(store, operation)),
  );
  const filter = { $or: [{ ...(isSharded && layout.inTree(tree)), _id: { $in: ids } }, layout.unbuiltIn(tree)] };
  const rows = await reader.rows(filter, { limit: ids.length + 1 }, stages);
  if (!rows.every((row) => layout.isPlaced(row))) return;

  slice.strays.set(tree.key, null);
  reader.remember([tree], true);
  if (!isSharded) for (const id of ids) slice.rows.set(valueKey(id), null);
  slice.add(rows);
  const found = rows.map((row) => row[AHEAD] as Record<string, object[]> | undefined);
  for (const [index, row] of rows.entries()) {
    for (const each of [row, unalteredRows.get(row)]) if (each && found[index]) delete each[AHEAD];
    const [totals] = (found[index]?.totals ?? []) as Totals[];
    const node = layout.nodeOf(row);
    if (totals && node.tree.key === tree.key) slice.measured.push({ span: subtreeOf(node), totals });
  }
  for (const [index, parentId] of found[0] ? parentIds.entries() : []) {
    const row = slice.rows.get(valueKey(parentId));
    const parent = parentId === null ? topOf(tree) : row && layout.nodeOf(row);
    if (parent?.tree.key === tree.key) learnLast(slice, parent, found[0]?.[`last${index}`] as Row[]);
  }
}
