/** Updates and replacements that may move the nodes they match. */

import { notFound, scopeMismatch, unsupportedWrite } from '../../errors.js';
import { chunks } from '../store/lists.js';
import { inTreeOrder, type Row } from '../store/place.js';
import { sameValue } from '../store/values.js';
import type { Draft } from './draft.js';
import { parentAfter, preview, treeAfter } from './edit.js';
import { planInsert } from './insert.js';
import { type Effect, matchesMany, type UpdateOperation } from './operations.js';
import { spotsOf } from './siblings.js';
import { lastUnder, place, reportNesting } from './targets.js';
import { planBareRows } from './unbuilt.js';

/** Their ids must fit in one statement, however long they are. */
const ROWS_PER_STATEMENT = 5000;

export function planUpdate(draft: Draft, operation: UpdateOperation, effect: Effect): void {
  const { layout, slice, settings } = draft;
  const { edit, newRow, documentId, target } = operation;
  const { rows } = effect;
  if (rows.length === 0 && newRow) {
    if (operation.hasNewId && edit.paths.includes('_id') && !('_id' in edit.values))
      throw unsupportedWrite("An upsert's _id must be known in advance. Put it in the filter, or in $setOnInsert.");
    planInsert(draft, { kind: 'insert', rows: [newRow], options: operation.options }, effect);
    return;
  }
  if (rows.length === 0) {
    if (documentId !== undefined && (!slice.row(documentId) || draft.find(documentId)?.isGone))
      throw notFound('node', documentId);
    effect.writes.push({ kind: 'match nothing' });
    return;
  }

  const changesTree = rows.some((row) => treeAfter(layout, edit, row).key !== layout.treeOf(row).key);
  if (target || changesTree) {
    for (const row of rows)
      for (const tree of [layout.treeOf(row), treeAfter(layout, edit, row)]) draft.requireBuilt(tree);
  }
  // Without a transaction, what an operator such as `$inc` did cannot be taken back for a neighbour's sake.
  effect.needsOwnBatch ||= changesTree || (!settings.canAbort && edit.paths.some((path) => !(path in edit.values)));

  const bare = new Set(rows.filter((row) => slice.strayIn(layout.treeOf(row))));
  const reparented = [...bare].flatMap((stored) => {
    const parentId = parentAfter(layout, edit, stored);
    const row = { ...preview(layout, edit, stored), [layout.parentField]: parentId };
    return sameValue(parentId, layout.parentIdOf(stored)) ? [] : { row, stored };
  });
  planBareRows(draft, reparented, effect);
  const placed = rows.filter((row) => !bare.has(row));
  const moved = moveNodes(draft, operation, placed, effect);

  const parentIdOf = (row: Row) => (target ? layout.parentIdOf(row) : parentAfter(layout, edit, row));
  if (moved.size === 0 && operation.isOnlyAMove && bare.size === 0) return;
  // One statement for all the rows could be neither fenced nor taken back without a transaction.
  if (moved.size === 0 && matchesMany(operation) && settings.canAbort) {
    const parentId = parentIdOf(rows[0] as Row);
    for (const some of chunks(rows, ROWS_PER_STATEMENT)) effect.writes.push({ kind: 'edit all', rows: some, parentId });
    return;
  }
  for (const row of rows)
    if (!moved.has(row))
      effect.writes.push({ kind: 'edit', row, node: draft.find(row._id), parentId: parentIdOf(row) });
  for (const [row, node] of moved) effect.writes.push({ kind: 'move', row, node, changesTree });
}

/** Returns the nodes that the edit itself puts elsewhere. Without a target they go last, in their tree order. */
function moveNodes(draft: Draft, { edit, target }: UpdateOperation, rows: readonly Row[], effect: Effect) {
  const { layout, settings } = draft;
  const subjects = inTreeOrder(rows.map((row) => layout.nodeOf(row))).flatMap(({ row: stored, tree: storedTree }) => {
    const [tree, parentId] = [treeAfter(layout, edit, stored), parentAfter(layout, edit, stored)];
    const changesTree = tree.key !== storedTree.key;
    // A node that keeps its parent can change its scope only along with an ancestor, which is checked below.
    const goes = !sameValue(parentId, layout.parentIdOf(stored)) || (changesTree && parentId === null);
    const to = target ?? (goes ? lastUnder(parentId) : undefined);
    if (!to && !changesTree) return [];
    return { stored, row: preview(layout, edit, stored), tree, node: draft.node(stored._id, 'node'), to, changesTree };
  });
  const nodes = subjects.flatMap(({ node, to }) => (to ? node : []));
  const before = settings.reportsMoves ? spotsOf(draft, nodes) : undefined;

  const travellers = subjects.filter((subject) => {
    const { node, row, to } = subject;
    const [{ parent, position }, { shifts }] = [node, draft];
    if (to) place(draft, subject, to, effect.operation.hiding);
    if (node.parent !== parent) reportNesting(draft, effect, node, row);
    // Siblings that make room can pass a node, which may then get the very position that it had.
    return node.parent !== parent || node.position !== position || draft.shifts !== shifts || subject.changesTree;
  });

  const after = before && spotsOf(draft, nodes);
  for (const { node, row, tree, to } of travellers) {
    if (draft.placeOf(node).tree.key !== tree.key) throw scopeMismatch(node.id, node.parent?.id);
    draft.assertWithinLimits(node);
    node.isPlacedByCaller = true;
    if (after && to) effect.moves.push({ row, node, from: before.get(node) ?? null, to: after.get(node) ?? null });
  }
  return new Map(travellers.map(({ stored, node }) => [stored, node]));
}
