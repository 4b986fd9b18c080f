/** What a lease adds to a change, so that it can be told whether it was made, and be taken back. */
import { childSortKey } from '../keys/sort-key.js';
import type { Intent } from '../lock/types.js';
import type { Draft } from '../plan/draft.js';
import type { DraftNode } from '../plan/draft-node.js';
import type { Effect } from '../plan/operations.js';
import { type Inserted, type Step, stepsForIds, stepsOf, type Witness } from '../plan/steps.js';
import type { Filter } from '../store/driver.js';
import { chunks, runsOf } from '../store/lists.js';
import { type Row, type Span, STAMP, subtreeOf } from '../store/place.js';
import { IDS_PER_QUERY, type Reader } from '../store/reader.js';
import { sameValue, valueKey } from '../store/values.js';
import { type Rewrite, takeImages } from './images.js';
import type { Own } from './own-writes.js';
import type { Sender } from './sender.js';
import { olderThan, phasesOf } from './stamps.js';

const isStructural = ({ write }: Own) => ['insert', 'move', 'delete'].includes(write.kind);

/** A lone edit is one statement, and that is all or nothing by itself. */
export function needsNote(own: readonly Own[], steps: readonly Step[]): boolean {
  const hasEdit = own.some(({ write }) => write.kind === 'edit');
  return steps.length > 0 || own.some(isStructural) || (hasEdit && own.length > 1);
}

/** The last write that leaves a sure sign of having been made. */
export function witnessAmong(own: readonly Own[]): Own | undefined {
  return own.findLast(isStructural);
}

function witnessStep(draft: Draft, own: readonly Own[]): Witness[] {
  const { write } = witnessAmong(own) ?? {};
  if (!write || !('row' in write)) return [];
  const id = write.row._id;
  if (write.kind !== 'insert') return [{ kind: 'witness', id, expect: write.kind === 'delete' ? 'gone' : 'stamped' }];
  // An id that is there already, or comes twice, would bear witness to a write that the server is bound to refuse.
  const isTwin = ({ write: other }: Own) => other !== write && other.kind === 'insert' && sameValue(other.row._id, id);
  const isTaken = draft.slice.rows.get(valueKey(id)) || own.some(isTwin);
  return [{ kind: 'witness', id, expect: isTaken ? 'never' : write.node ? 'stamped' : 'present' }];
}

/** The spans where the new nodes go, which no other node may share. */
function insertedSteps(draft: Draft, own: readonly Own[]): Inserted[] {
  const adopters = new Set<DraftNode>();
  for (const parent of draft.opened) {
    if (parent.stored || !parent.children?.some((child) => child.origin)) continue;
    for (let node: DraftNode | undefined = parent; node && !node.stored; node = node.parent) adopters.add(node);
  }
  const [spans, bare]: [Span[], Row[]] = [[], []];
  for (const { write } of own) {
    if (write.kind !== 'insert') continue;
    const { node, row } = write;
    if (!node && !draft.slice.rows.get(valueKey(row._id))) bare.push(row);
    if (!node?.parent || !(node.parent.stored || adopters.has(node.parent))) continue;
    const span = subtreeOf(draft.placeOf(node));
    spans.push(adopters.has(node) ? { ...span, until: childSortKey(span.from, 1n) } : span);
  }
  const follows = (run: readonly Span[], span: Span) =>
    run.at(-1)?.until === span.from && run[0]?.parent.tree.key === span.parent.tree.key;
  const joined = runsOf(spans, follows).map((run) => ({ ...(run[0] as Span), until: (run.at(-1) as Span).until }));
  return [
    ...joined.map((span): Inserted => ({ kind: 'inserted', tree: span.parent.tree, span })),
    ...stepsForIds('inserted', draft.layout, bare),
  ];
}

export async function stepsForUndo(reader: Reader, draft: Draft, own: readonly Own[], effects: readonly Effect[]) {
  const rewrites: Rewrite[] = [];
  for (const { operation, write } of own) {
    const edit = operation.kind === 'update' ? operation.edit : undefined;
    if (write.kind === 'delete') rewrites.push({ id: write.row._id, fate: 'deleted' });
    if (write.kind === 'move') rewrites.push({ id: write.row._id, fate: 'placed', edit });
    if (write.kind === 'edit') rewrites.push({ id: write.row._id, fate: 'edited', edit, isBare: !write.node });
  }
  // Children that get another parent can break a unique index, and then the nodes that they had must come back.
  for (const { operation, writes, rows } of effects) {
    if (operation.kind !== 'delete' || writes.length > 0 || !['reparent', 'makeRoots'].includes(operation.onDelete))
      continue;
    for (const row of rows) rewrites.push({ id: row._id, fate: 'deleted' });
  }
  return [...witnessStep(draft, own), ...insertedSteps(draft, own), ...(await takeImages(reader, rewrites))];
}

/**
 * A delete cannot always be taken back: a subtree has no image, and a validator may refuse the row that has one. So a
 * change that deletes first touches the rows that it will update, and meets any refusal while nothing is lost.
 */
export async function rehearse(sender: Sender, own: readonly Own[], { stamp, steps }: Intent<Step>): Promise<void> {
  const { layout, collation } = sender.lock.store;
  if (!own.some(({ write }) => write.kind === 'delete') && stepsOf(steps, 'remove').length === 0) return;
  const { rehearsed } = phasesOf(stamp);
  const deleted = own.flatMap(({ write }) => (write.kind === 'delete' ? [write.row._id] : []));
  const touch = (filter: Filter, options = {}) => ({
    updateMany: {
      filter: { ...filter, ...olderThan(rehearsed) },
      update: { $set: { [STAMP]: rehearsed } },
      ...options,
    },
  });
  // A neighbour's refusal, or a unique index that the children break, would bring the deleted rows back.
  const mayReturn = own.length > 1 || stepsOf(steps, 'relocate').length > 0;
  const returning = mayReturn ? [...deleted, ...stepsOf(steps, 'remove').flatMap((step) => step.ids ?? [])] : [];
  const ids = [...stepsOf(steps, 'count').map(({ id }) => id), ...returning];
  const inTrees = layout.inAnyOf(sender.lock.trees);
  await sender.send([
    ...[...chunks(ids, IDS_PER_QUERY)].map((some) => touch({ ...inTrees, _id: { $in: some } })),
    ...stepsOf(steps, 'relocate').map(({ span }) => touch(layout.inSpan(span), collation)),
  ]);
}
