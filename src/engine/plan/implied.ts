/** Writes that an operation implies. They are sent like the caller's own, so they can be undone like those. */

import type { Operators } from '../store/driver.js';
import { groupBy } from '../store/lists.js';
import { assertWithinLimits, type Row } from '../store/place.js';
import { getPath, valueKey } from '../store/values.js';
import type { Draft } from './draft.js';
import type { DraftNode } from './draft-node.js';
import { readUpdate } from './edit.js';
import type { DeleteOperation, Effect, Entry, InsertOperation, UpdateOperation } from './operations.js';

const NO_OPTIONS = {};
const DELETE: DeleteOperation = {
  kind: 'delete',
  method: 'deleteOne',
  filter: {},
  options: NO_OPTIONS,
  onDelete: 'restrict',
};

export const INSERT: InsertOperation = { kind: 'insert', rows: [], options: NO_OPTIONS, returnsOnlyFirst: true };

/** Writes a node's place along with `update`, and with the update time and the version that an edit gets. */
function writeEdit(draft: Draft, node: DraftNode, effect: Effect, update: Operators = {}): void {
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

export type Edits = Map<DraftNode, NonNullable<Entry['edit']>>;

/**
 * The server checks a unique index after each write. This orders nodes so that one which gives up a value, or its place
 * under a parent, is written ahead of one that takes it. For two that swap a value there is no such order.
 */
function freeingFirst(nodes: readonly DraftNode[], edits: Edits): DraftNode[] {
  const valuesIn = (node: DraftNode, row = node.row ?? {}) =>
    Object.keys(edits.get(node)?.update.$set ?? {}).map((path) => `${path} ${valueKey(getPath(row, path))}`);
  const givesUp = (node: DraftNode) => [
    ...valuesIn(node),
    `${node.isReparented ? 'left' : 'edited in'} ${valueKey(node.origin?.parent.id)}`,
  ];
  const takes = (node: DraftNode) => [
    ...valuesIn(node, edits.get(node)?.row),
    ...(node.isReparented ? ['left', 'edited in'] : ['left']).map((what) => `${what} ${valueKey(node.parent?.id)}`),
  ];
  const pairs = nodes.flatMap((node) => givesUp(node).map((what) => ({ what, node })));
  const givers = groupBy(pairs, ({ what }) => what);

  const [ordered, seen, stack] = [new Set<DraftNode>(), new Set<DraftNode>(), nodes.toReversed()];
  for (let node = stack.at(-1); node; node = stack.at(-1)) {
    if (seen.has(node)) {
      ordered.add(stack.pop() as DraftNode);
      continue;
    }
    seen.add(node);
    for (const what of takes(node)) {
      for (const giver of givers.get(what) ?? []) if (!seen.has(giver.node)) stack.push(giver.node);
      givers.delete(what);
    }
  }
  return [...ordered];
}

/** Writes what has become of these nodes, in an order in which a unique value is given up before another node takes it. */
export function writeReshaped(
  draft: Draft,
  effect: Effect,
  nodes: readonly DraftNode[],
  dropped: readonly DraftNode[],
  edits: Edits = new Map(),
): void {
  const { maxDepth, touch } = draft.settings;
  const inserts = nodes.filter((node) => !node.stored);
  for (const node of dropped) effect.writes.push({ kind: 'delete', row: node.row as Row, node, as: DELETE });
  const reparented = nodes.filter((node) => node.isReparented);
  const left = new Set(reparented.map((node) => node.origin?.parent));
  const mayClash = inserts.length + edits.size > 0 || reparented.some((node) => left.has(node.parent));
  const writesReparented = touch !== undefined || mayClash;
  const rewritten = nodes.filter((node) => edits.has(node) || (writesReparented && node.isReparented));
  for (const node of freeingFirst(rewritten, edits)) writeEdit(draft, node, effect, edits.get(node)?.update);
  for (const node of inserts) {
    assertWithinLimits(draft.placeOf(node), maxDepth);
    effect.writes.push({ kind: 'insert', row: node.row as Row, node, as: INSERT });
  }
}
