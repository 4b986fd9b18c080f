/** Deletes the nodes that a filter matched, and deals with their children as `onDelete` says. */
import { TreeError } from '../errors.js';
import { anyOf } from '../store/driver.js';
import { chunks } from '../store/lists.js';
import { inTreeOrder, type Place, type Row, subtreeOf } from '../store/place.js';
import { RANGES_PER_QUERY } from '../store/reader.js';
import type { Draft, DraftNode } from './draft.js';
import { type ClearOperation, type DeleteOperation, type Effect, matchesMany } from './operations.js';
import { namedChildren, spotsOf } from './siblings.js';
import { stepsForIds } from './steps.js';
import { lastUnder, place } from './targets.js';

export function planDelete(draft: Draft, operation: DeleteOperation, effect: Effect): void {
  const { layout, settings } = draft;
  if (effect.rows.length === 0) {
    effect.writes.push({ kind: 'match nothing' });
    return;
  }
  for (const tree of layout.treesOf(effect.rows)) draft.requireBuilt(tree);
  const nodes = inTreeOrder(effect.rows.map((row) => layout.nodeOf(row))).map(({ id }) => draft.node(id, 'node'));
  const spots = settings.reportsMoves ? spotsOf(draft, nodes) : undefined;
  const removed =
    operation.onDelete === 'cascade' ? cascade(draft, nodes, effect) : keepChildren(draft, nodes, operation, effect);

  for (const node of spots ? nodes : [])
    effect.moves.push({ row: node.row as Row, from: spots?.get(node) ?? null, to: null });
  if (matchesMany(operation)) {
    effect.removals.push(
      ...stepsForIds(
        'remove',
        layout,
        removed.map((node) => node.row as Row),
      ),
    );
    effect.deletedCount = nodes.length;
  } else {
    // A single delete is sent with the caller's filter, so that it stays atomic with plain updates of that node.
    effect.writes.push({ kind: 'delete', row: effect.rows[0] as Row, node: nodes[0] });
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

function keepChildren(draft: Draft, nodes: DraftNode[], { onDelete }: DeleteOperation, effect: Effect): DraftNode[] {
  const deleted = new Set(nodes);
  /** The node itself if it survives, or else those that take its place. */
  const heirsOf = (node: DraftNode): DraftNode[] => {
    if (!deleted.has(node)) return [node];
    return node.childCount === 0 ? [] : namedChildren(draft, node).flatMap(heirsOf);
  };
  const bereaving = nodes.filter((node) => !deleted.has(node.parent as DraftNode) && heirsOf(node).length > 0);
  const heirs = bereaving.flatMap(heirsOf);
  if (onDelete === 'restrict' && heirs[0]) {
    const id = heirs[0].parent?.id;
    const message = `Node ${id} has children. Move them, or call deleteDescendants() first.`;
    throw new TreeError('TREE_HAS_CHILDREN', message, [id]);
  }

  if (onDelete === 'makeRoots') {
    for (const { id } of inTreeOrder(heirs.map((heir) => ({ ...draft.placeOf(heir), id: heir.id })))) {
      const node = draft.node(id, 'node');
      place(draft, { node, row: node.row as Row, tree: draft.placeOf(node).tree }, lastUnder(null));
    }
  } else {
    const parents = [...new Set(bereaving.map((node) => node.parent as DraftNode))];
    const families = parents.map((parent) => [parent, namedChildren(draft, parent).flatMap(heirsOf)] as const);
    for (const [parent, children] of families) draft.setChildren(parent, children);
  }
  for (const node of nodes) draft.remove(node);
  for (const heir of draft.settings.reportsNestings ? heirs : [])
    effect.nestings.push({ parent: draft.parentRow(heir.parent as DraftNode), child: heir.row as Row });
  return nodes;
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
