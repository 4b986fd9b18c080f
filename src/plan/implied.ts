/** Writes that an operation implies. They are sent like the caller's own, so they can be undone like those. */
import type { Operators } from '../store/driver.js';
import type { Row } from '../store/place.js';
import type { Draft } from './draft.js';
import type { DraftNode } from './draft-node.js';
import { readUpdate } from './edit.js';
import type { DeleteOperation, Effect, UpdateOperation } from './operations.js';

const NO_OPTIONS = {};
const DELETE: DeleteOperation = {
  kind: 'delete',
  method: 'deleteOne',
  filter: {},
  options: NO_OPTIONS,
  onDelete: 'restrict',
};

export function writeDeletion(node: DraftNode, effect: Effect): void {
  effect.writes.push({ kind: 'delete', row: node.row as Row, node, as: DELETE });
}

/** Writes a node's place along with `update`, and with the update time and the version that an edit gets. */
export function writeEdit(draft: Draft, node: DraftNode, effect: Effect, update: Operators = {}): void {
  const { touch = {}, canAbort } = draft.settings;
  const edit = readUpdate(draft.layout, { ...touch, ...update, $set: { ...update.$set, ...touch.$set } });
  const as: UpdateOperation = { kind: 'update', method: 'updateOne', filter: {}, options: NO_OPTIONS, edit };
  node.isPlacedByCaller = true;
  effect.writes.push({ kind: 'move', row: node.row as Row, node, as });
  // Without a transaction, an increment cannot be taken back for a neighbour's sake.
  if (!canAbort && touch.$inc) effect.needsOwnBatch = true;
}

/** A node that gets a new parent counts as edited, where the schema keeps track of edits. */
export function touchReparented(draft: Draft, nodes: readonly DraftNode[], effect: Effect): void {
  for (const node of draft.settings.touch ? nodes : [])
    if (node.isReparented && !node.isPlacedByCaller) writeEdit(draft, node, effect);
}
