/** What must be known of an operation before it is planned: the trees to lock, the rows to load, and with what others. */

import type { Role } from '../../errors.js';
import type { Layout } from '../store/layout.js';
import { uniqueBy } from '../store/lists.js';
import type { Row, Tree } from '../store/place.js';
import { sameValue, valueKey, withPaths } from '../store/values.js';
import { parentAfter, treeAfter } from './edit.js';
import { equalityOf, takesWholeTrees, treeInFilter } from './filters.js';
import { countsSiblings, type Named } from './hidden.js';
import { relationsOf } from './insert.js';
import type { Anchor, MatchOperation, Operation } from './operations.js';
import type { Slice } from './slice.js';

const targetIn = (operation: Operation) => ('target' in operation ? operation.target : undefined);

/** Whether an operation can be loaded along with others: it is about one node, and needs no query of its own. */
export function canShare(layout: Layout, operation: Operation): boolean {
  const target = targetIn(operation);
  if (target?.kind === 'key' || target?.kind === 'sorted' || (operation.hiding && countsSiblings(target))) return false;
  if (operation.kind === 'delete' && operation.hasHooks) return false;
  if (operation.kind !== 'insert') return equalityOf(layout, operation) !== undefined;
  return operation.rows.length === 1 && !operation.unless && !operation.describe;
}

/** The first operation, with those after it that can be loaded along with it. */
export function sharingPrefix(layout: Layout, operations: readonly Operation[]): readonly Operation[] {
  const end = operations.findIndex((operation) => !canShare(layout, operation));
  return end < 0 ? operations : operations.slice(0, Math.max(1, end));
}

/** The trees that an operation names outright, so that no row need be read to learn them. */
function namedTrees(layout: Layout, operation: Operation): readonly Tree[] | undefined {
  if (operation.kind === 'insert') return layout.treesOf(operation.rows);
  if (operation.kind === 'clear') return operation.trees;
  const isAtTop = 'parentId' in operation && operation.parentId === null;
  return ['move', 'undo', 'restore'].includes(operation.kind) || isAtTop
    ? [(operation as Anchor).likelyTree as Tree]
    : undefined;
}

/** The trees that any other operation writes, given the rows that it matches or is anchored at. */
function treesOf(layout: Layout, operation: Operation, rows: readonly Row[]): readonly Tree[] {
  if (operation.kind !== 'update') return layout.treesOf(rows);
  if (rows.length === 0 && operation.newRow) return layout.treesOf([operation.newRow]);
  const destinations = rows.map((row) => treeAfter(layout, operation.edit, row));
  return uniqueBy([...layout.treesOf(rows), ...destinations], (tree) => tree.key);
}

/** The trees that an operation turns out to be about. */
export function treesIn(layout: Layout, slice: Slice, operation: Operation): readonly Tree[] {
  const named = namedTrees(layout, operation);
  if (named) return named;
  const anchor = 'parentId' in operation ? slice.rows.get(valueKey(operation.parentId)) : undefined;
  return treesOf(layout, operation, anchor ? [anchor] : (slice.matches.get(operation) ?? []));
}

/** The trees that an operation names, or as a guess those that it points to. The read under the lock confirms them. */
export function likelyTrees(layout: Layout, operation: Operation, mayGuess: boolean): readonly Tree[] | undefined {
  const named = namedTrees(layout, operation);
  if (named) return named;
  const { likelyTree } = operation as MatchOperation | Anchor;
  const loaded = !likelyTree?.values.includes(null) && likelyTree;
  const tree = mayGuess && (treeInFilter(layout, operation) ?? loaded);
  return tree ? treesOf(layout, operation, [withPaths({}, layout.scopeOf(tree))]) : undefined;
}

/** The ids that an operation names as its node, its parent or its target. */
export function idsNamedBy(layout: Layout, operation: Operation): unknown[] {
  const target = targetIn(operation);
  const ids: unknown[] = [target && ('id' in target ? target.id : 'parentId' in target ? target.parentId : null)];
  if ('parentId' in operation) ids.push(operation.parentId);
  if (operation.kind === 'move') for (const id of operation.ids) ids.push(id);
  for (const { returns, inserted } of operation.kind === 'undo' ? operation.reversals : []) {
    for (const { id, parentId, afterId } of returns) ids.push(id, parentId, afterId);
    for (const { id } of inserted) ids.push(id);
  }
  if (equalityOf(layout, operation)) ids.push((operation as MatchOperation).filter._id);
  if (operation.kind === 'update')
    ids.push(parentAfter(layout, operation.edit, {}), layout.parentIdOf(operation.newRow ?? {}));
  if (operation.kind === 'insert')
    for (const top of relationsOf(layout, operation).tops) ids.push(layout.parentIdOf(operation.rows[top] as Row));
  return ids.filter((id) => id != null);
}

/** The nodes that the caller has named by id. `matches` are the rows of an update, once they are known. */
export function namedByCaller(layout: Layout, operation: Operation, matches?: readonly Row[]): Named[] {
  const named: Named[] = [];
  const add = (role: Role, id: unknown, index?: number) => id != null && named.push({ id, role, index });
  const target = targetIn(operation);
  if (operation.kind === 'move') for (const id of operation.ids) add('node', id);
  if ('parentId' in operation) add('node', operation.parentId);
  for (const { returns, inserted } of operation.kind === 'undo' ? operation.reversals : []) {
    for (const { id } of [...returns, ...inserted]) add('node', id);
    for (const { parentId } of returns) add('parent', parentId);
  }
  if (target && 'id' in target) {
    add('target', target.id);
    add('parent', target.under);
    return named;
  }
  if (target && 'parentId' in target && target.parentId !== undefined) {
    add('parent', target.parentId);
  } else if (operation.kind === 'insert' && !operation.namesOnlyFirst) {
    for (const top of relationsOf(layout, operation).tops)
      add('parent', layout.parentIdOf(operation.rows[top] as Row), top);
  } else if (operation.kind === 'update' && !target) {
    const parentId = parentAfter(layout, operation.edit, {});
    if (!matches?.every((row) => sameValue(layout.parentIdOf(row), parentId))) add('parent', parentId);
    if (operation.newRow && !matches?.length) add('parent', layout.parentIdOf(operation.newRow));
  }
  return named;
}

/** Whether hidden nodes could change what an operation does. Otherwise the call need not ask middleware at all. */
export function dependsOnHidden(layout: Layout, operation: Operation, trusted: ReadonlySet<string>): boolean {
  const cascades =
    operation.kind === 'delete' && operation.onDelete === 'cascade' && !takesWholeTrees(layout, operation);
  const target = targetIn(operation);
  if (
    cascades ||
    operation.kind === 'restore' ||
    countsSiblings(target) ||
    (target?.kind === 'key' && target.positions.length > 1)
  )
    return true;
  return namedByCaller(layout, operation).some(({ id }) => !trusted.has(valueKey(id)));
}

/** The fields that a plan needs of a row, beyond those that place it. */
export function projectionFor(
  layout: Layout,
  operations: readonly Operation[],
  others: string[] = [],
): Record<string, 1> {
  const paths = new Set([...layout.fields, ...others]);
  for (const operation of operations) {
    for (const path of equalityOf(layout, operation)?.paths ?? []) paths.add(path);
    if (operation.kind !== 'update') continue;
    for (const path of operation.isOnlyAMove ? operation.edit.paths : []) paths.add(path);
    for (const path of operation.target?.kind === 'sorted' ? Object.keys(operation.target.sort) : []) paths.add(path);
  }
  return Object.fromEntries([...paths].map((path) => [path.split('.')[0], 1]));
}
