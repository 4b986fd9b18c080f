/** Deletes the nodes that a filter matched, and deals with their children as `onDelete` says. */

import { notFound, TreeError } from '../../errors.js';
import { anyOf, type Filter, LOGICAL_OPERATORS } from '../store/driver.js';
import type { Layout } from '../store/layout.js';
import { chunks, groupBy } from '../store/lists.js';
import { inTreeOrder, type Place, type Row, subtreeOf } from '../store/place.js';
import { RANGES_PER_QUERY } from '../store/reader.js';
import { isWithin, valueKey } from '../store/values.js';
import type { Draft } from './draft.js';
import type { DraftNode } from './draft-node.js';
import { assertNoneHiddenBelow } from './hidden.js';
import { touchReparented } from './implied.js';
import { type ClearOperation, type DeleteOperation, type Effect, matchesMany } from './operations.js';
import { namedChildren, spotsOf } from './siblings.js';
import { stepsForIds } from './steps.js';
import { findParent, lastUnder, place, reportNesting } from './targets.js';

/** Whether a filter is only about fields that no plain update can change. */
function readsOnlyPlaces(layout: Layout, filter: Filter): boolean {
  return Object.entries(filter).every(([path, condition]) =>
    LOGICAL_OPERATORS.includes(path)
      ? (condition as Filter[]).every((part) => readsOnlyPlaces(layout, part))
      : ['_id', ...layout.fields].some((field) => isWithin(path, field)),
  );
}

export function planDelete(draft: Draft, operation: DeleteOperation, effect: Effect): void {
  const { layout, settings } = draft;
  if (effect.rows.length === 0) {
    if (operation.below !== undefined) draft.node(operation.below, 'node');
    if (operation.target) throw notFound('node', operation.filter._id);
    // Only this one needs the server's own reply.
    if (operation.method === 'findOneAndDelete') effect.writes.push({ kind: 'match nothing' });
    return;
  }
  for (const tree of layout.treesOf(effect.rows)) draft.requireBuilt(tree);
  const nodes = inTreeOrder(effect.rows.map((row) => layout.nodeOf(row))).map(({ id }) => draft.node(id, 'node'));
  const { hiding } = effect.operation;
  if (hiding && operation.onDelete === 'cascade') {
    const tops = operation.below === undefined ? nodes : [draft.find(operation.below) as DraftNode];
    assertNoneHiddenBelow(draft, hiding, tops, effect);
  }
  const spots = settings.reportsMoves ? spotsOf(draft, nodes) : undefined;
  const heirs = operation.onDelete === 'cascade' ? undefined : keepChildren(draft, nodes, operation, effect);
  const removed = heirs ? nodes : cascade(draft, nodes, effect);

  const heirsByParent = groupBy(heirs ?? [], ([, parent]) => valueKey(parent.id));
  const mergedInto = operation.target && 'parentId' in operation.target ? operation.target.parentId : undefined;
  for (const node of spots ? nodes : []) {
    const reparented = heirsByParent.get(valueKey(node.id))?.map(([heir]) => heir.id);
    effect.moves.push({ row: node.row as Row, from: spots?.get(node) ?? null, to: null, reparented, mergedInto });
  }
  // Without a transaction, a plain update may take a node out of the filter between the read and the delete.
  const mayLeaveFilter = !settings.canAbort && !readsOnlyPlaces(layout, operation.filter);
  if (!matchesMany(operation) || mayLeaveFilter || (settings.touch && heirs?.size)) {
    // These go with the caller's filter, so that they stay atomic with plain updates, and ahead of the heirs' writes.
    for (const node of nodes) effect.writes.push({ kind: 'delete', row: node.row as Row, node });
    touchReparented(draft, [...(heirs?.keys() ?? [])], effect);
  } else {
    const rows = removed.map((node) => node.row as Row);
    effect.removals.push(...stepsForIds('remove', layout, rows));
    effect.deletedCount = nodes.length;
  }
}

/** Returns the nodes that no subtree's removal covers. */
function cascade(draft: Draft, nodes: readonly DraftNode[], effect: Effect): DraftNode[] {
  return nodes.filter((node) => {
    if (node.isGone) return false;
    draft.remove(node);
    const stored = node.stored as Place;
    if (node.childCount !== 0) effect.removals.push({ kind: 'remove', tree: stored.tree, span: subtreeOf(stored) });
    return node.childCount === 0;
  });
}

/** Returns the children that survive, each with the parent that it had. */
function keepChildren(draft: Draft, nodes: DraftNode[], operation: DeleteOperation, effect: Effect) {
  const { onDelete, target = lastUnder(null) } = operation;
  const subjectOf = (node: DraftNode) => ({ node, row: node.row as Row, tree: draft.placeOf(node).tree });
  if (operation.target && 'parentId' in target) findParent(draft, subjectOf(nodes[0] as DraftNode), target.parentId);
  const deleted = new Set(nodes);
  /** The node itself if it survives, or else those that take its place. */
  const heirsOf = (node: DraftNode): DraftNode[] => {
    if (!deleted.has(node)) return [node];
    return node.childCount === 0 ? [] : namedChildren(draft, node).flatMap(heirsOf);
  };
  const withHeirs = nodes.filter((node) => !deleted.has(node.parent as DraftNode) && heirsOf(node).length > 0);
  const heirs = withHeirs.flatMap(heirsOf);
  const oldParents = new Map(heirs.map((heir) => [heir, heir.parent as DraftNode]));
  if (onDelete === 'restrict' && heirs[0]) {
    const id = heirs[0].parent?.id;
    const message = `Node ${id} has children. Move them, or call deleteDescendants() first.`;
    throw new TreeError('TREE_HAS_CHILDREN', message, [id]);
  }

  // A node gets one own write in a change, and that must not have the place that only this delete makes free.
  if (heirs.some((heir) => heir.isWritten)) effect.needsOwnBatch = true;
  if (onDelete === 'makeRoots') {
    for (const { id } of inTreeOrder(heirs.map((heir) => ({ ...draft.placeOf(heir), id: heir.id })))) {
      const node = draft.node(id, 'node');
      draft.assertWithinLimits(place(draft, subjectOf(node), target));
    }
  } else {
    const parents = [...new Set(withHeirs.map((node) => node.parent as DraftNode))];
    const families = parents.map((parent) => [parent, namedChildren(draft, parent).flatMap(heirsOf)] as const);
    for (const [parent, children] of families) draft.setChildren(parent, children);
  }
  for (const node of nodes) draft.remove(node);
  for (const heir of heirs) reportNesting(draft, effect, heir);
  return oldParents;
}

export function planClear(draft: Draft, { trees }: ClearOperation, effect: Effect): void {
  for (const tree of trees) {
    draft.requireBuilt(tree);
    effect.removals.push({ kind: 'remove', tree });
  }
  for (const some of chunks(trees, RANGES_PER_QUERY)) {
    const pipeline = [{ $match: anyOf(some.map((tree) => draft.layout.inTree(tree))) }, { $count: 'size' }];
    effect.deletedCount += draft.slice.ask<{ size: number }>(`size ${some[0]?.key}`, { pipeline })[0]?.size ?? 0;
  }
}
