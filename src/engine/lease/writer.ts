/** Writes a plan under a lease: a note first, so that the change is all or nothing whoever comes to end it. */

import { unsupportedWrite } from '../../errors.js';
import { childSortKey } from '../../keys/sort-key.js';
import { Failure } from '../lock/failure.js';
import type { Draft } from '../plan/draft.js';
import type { DraftNode } from '../plan/draft-node.js';
import { projectionFor } from '../plan/needs.js';
import type { Plan } from '../plan/plan.js';
import {
  type EntryStep,
  type Inserted,
  type Rebuild,
  type Step,
  stepsForIds,
  stepsOf,
  type Witness,
} from '../plan/steps.js';
import type { Numbering } from '../repair/numbering.js';
import { assertPassesValidator, type RebuildProgress, rewrite } from '../repair/rebuild.js';
import { EXACT_TYPES, type Filter } from '../store/driver.js';
import type { Layout } from '../store/layout.js';
import { chunks, runsOf } from '../store/lists.js';
import { type Row, type Span, STAMP, subtreeOf, type Tree } from '../store/place.js';
import { IDS_PER_QUERY, Reader } from '../store/reader.js';
import { decrypts, type Store } from '../store/store.js';
import type { Copy } from '../store/trash.js';
import { sameValue, valueKey } from '../store/values.js';
import { intentOf, type Own, ownWritesOf, type Writing, type Written } from '../write/own-writes.js';
import { highestStampOf, olderThan, phasesOf } from '../write/stamps.js';
import { Statements } from '../write/statements.js';
import type { Intent, Sender } from '../write/steps.js';
import { copyToTrash } from '../write/trash.js';
import { LeaseSender } from './fences.js';
import type { Lease } from './lease.js';
import { storeEntries } from './note.js';
import { LeaseOwnWrites } from './own-writes.js';
import { protect, protectEach } from './protocol.js';
import { reparentAllOrNone, stampAbove } from './rebuild.js';
import { completeWithTrash, insertCopies, rehearseRestore } from './trash.js';
import { imageOf, type Rewrite } from './undo.js';

// What a lease adds to a change, so that it can be told whether it was made, and be taken back.

const isStructural = ({ write }: Own) => ['insert', 'move', 'delete'].includes(write.kind);

/** In a tree that is not built, an edit is what gives a row another parent. */
const reparentsBareRow = (layout: Layout, { write }: Own) =>
  write.kind === 'edit' && !sameValue(write.parentId, layout.parentIdOf(write.row));

/** A lone edit is all or nothing by itself. It does no harm when late either, unless it could close a cycle. */
function needsNote(layout: Layout, own: readonly Own[], steps: readonly Step[]): boolean {
  const hasEdit = own.some(({ write }) => write.kind === 'edit');
  const changesShape = steps.length > 0 || own.some((each) => isStructural(each) || reparentsBareRow(layout, each));
  return changesShape || (hasEdit && own.length > 1);
}

/** Whether there is one own write, and its row shows whether it was made. */
function isWitnessed(own: readonly Own[]): boolean {
  return own.length === 1 && own.every(isStructural);
}

function witnessStep(draft: Draft, own: readonly Own[]): Witness[] {
  const write = own[0]?.write;
  if (!isWitnessed(own) || !write || !('row' in write)) return [];
  const id = write.row._id;
  if (write.kind !== 'insert') return [{ kind: 'witness', id, expect: write.kind === 'delete' ? 'gone' : 'stamped' }];
  // An id that is there already would bear witness to a write that the server is bound to refuse.
  const isTaken = draft.slice.rows.get(valueKey(id));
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

/** A neighbour's refusal, or a unique index that the children break, would bring deleted rows back. */
const mayBringBack = (own: readonly Own[], steps: readonly Step[]) =>
  own.length > 1 || stepsOf(steps, 'relocate').length > 0;

/**
 * On a client that decrypts, an image holds a node's place and bookkeeping alone. So a delete cannot be taken back, and
 * is always completed. A change that would need more is refused.
 */
function placesOnly(
  { layout }: Store,
  rewrites: readonly Rewrite[],
  bookkeeping: string[],
  mayReturn: boolean,
  operations: number,
): Rewrite[] {
  const isOwnField = (path: string) => ![...layout.fields, ...bookkeeping].includes(path);
  const needy = rewrites.find(({ fate, edit }) =>
    fate === 'deleted' ? mayReturn : edit?.kind === 'replacement' || edit?.paths.some(isOwnField),
  );
  if (!needy) return rewrites.map((rewrite) => (rewrite.fate === 'deleted' ? { ...rewrite, fate: 'placed' } : rewrite));
  if (operations > 1) throw new Failure('doubtful batch');
  const message = `Without a transaction, this change needs a copy of node ${needy.id}, which autoEncryption would leave as plain text. Save edits apart from moves, and delete one node at a time after moving its children.`;
  throw new Failure('refused', unsupportedWrite(message, [needy.id]));
}

/** Also returns the rows that it reads. They include the parents whose stamps the plan has not seen. */
async function stepsForUndo(reader: Reader, { draft, effects }: Plan, own: readonly Own[], steps: readonly Step[]) {
  let rewrites: Rewrite[] = [];
  for (const each of own) {
    const { operation, write } = each;
    const edit = operation.kind === 'update' ? operation.edit : undefined;
    if (write.kind === 'delete') rewrites.push({ id: write.row._id, fate: 'deleted' });
    if (write.kind === 'move') rewrites.push({ id: write.row._id, fate: 'placed', edit });
    if (write.kind === 'edit')
      rewrites.push({ id: write.row._id, fate: 'edited', edit, isBare: reparentsBareRow(draft.layout, each) });
  }
  // Children that get another parent can break a unique index, and then the nodes that they had must come back.
  for (const { operation, writes, rows } of effects) {
    if (operation.kind !== 'delete' || writes.length > 0 || !['reparent', 'makeRoots'].includes(operation.onDelete))
      continue;
    for (const row of rows) rewrites.push({ id: row._id, fate: 'deleted' });
  }
  const unread = stepsOf(steps, 'count').filter(({ id }) => !draft.find(id)?.row);
  const { store } = reader;
  const bookkeeping = Object.values(draft.settings.touch ?? {}).flatMap(Object.keys);
  if (decrypts(store)) rewrites = placesOnly(store, rewrites, bookkeeping, mayBringBack(own, steps), effects.length);
  const projection = decrypts(store) ? projectionFor(store.layout, [], bookkeeping) : undefined;
  const rows = await reader.byIds(
    [...rewrites, ...unread].map(({ id }) => id),
    { ...EXACT_TYPES, projection },
  );
  const images = rewrites.map((rewrite) => imageOf(store, rewrite, rows.get(valueKey(rewrite.id))));
  return { steps: [...witnessStep(draft, own), ...insertedSteps(draft, own), ...images], rows: rows.values() };
}

/**
 * A delete cannot always be taken back: a subtree has no image, and a validator may refuse the row that has one. So a
 * change that deletes first touches the rows that it will update, and meets any refusal while nothing is lost.
 */
async function rehearse(sender: Sender, own: readonly Own[], { stamp, steps }: Intent): Promise<void> {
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
  const returning = mayBringBack(own, steps)
    ? [...deleted, ...stepsOf(steps, 'remove').flatMap((step) => step.ids ?? [])]
    : [];
  const ids = [...stepsOf(steps, 'count').map(({ id }) => id), ...returning];
  const inTrees = layout.inAnyOf(sender.lock.trees);
  const { nodesWritten } = sender.lock;
  await sender.send([
    ...[...chunks(ids, IDS_PER_QUERY)].map((some) => touch({ ...inTrees, _id: { $in: some } })),
    ...stepsOf(steps, 'relocate').map(({ span }) => touch(layout.inSpan(span), collation)),
  ]);
  // The nodes that were touched count when they are written.
  sender.lock.nodesWritten = nodesWritten;
}

export async function writeUnderLease(
  lease: Lease,
  plan: Plan,
  steps: readonly Step[],
  { largestTerm, highestStamp, trashings }: Writing,
): Promise<Written> {
  const { store, session, trees } = lease;
  const own = ownWritesOf(plan);
  const isNoted = needsNote(store.layout, own, steps);
  const forUndo = isNoted ? await stepsForUndo(new Reader(store, session, { trees }), plan, own, steps) : undefined;
  const stamp = await lease.nextStamp(isNoted ? Math.max(highestStamp, highestStampOf(forUndo?.rows ?? [])) : 0);
  const statements = new Statements(plan.draft, stamp);
  const ownWrites = new LeaseOwnWrites(lease, statements, plan.draft);

  if (forUndo) {
    const state = own.length + trashings.length === 0 ? 'committed' : isWitnessed(own) ? 'witnessed' : 'open';
    const intent = intentOf(plan, stamp, [...steps, ...trashings.map(({ step }) => step), ...forUndo.steps]);
    const sender = new LeaseSender(lease, intent.bypassesValidation);
    const deleted = new Set(own.flatMap(({ write }) => (write.kind === 'delete' ? valueKey(write.row._id) : [])));
    const insert = (copies: readonly Copy[]) => {
      for (const copy of copies)
        if (deleted.has(valueKey(copy.node._id))) ownWrites.copies.set(valueKey(copy.node._id), copy);
      return insertCopies(lease, copies);
    };
    const begin = async () => {
      await rehearse(sender, own, intent);
      await rehearseRestore(lease, intent);
      for (const trashing of trashings) await copyToTrash(lease, trashing, stamp, insert);
      await ownWrites.send(own);
    };
    await protect(lease, intent, { state, begin, finish: () => completeWithTrash(sender, intent, largestTerm) });
  } else if (own.some(({ write }) => write.kind !== 'match nothing')) {
    await lease.writeAlone(() => ownWrites.send(own));
  } else {
    await ownWrites.send(own);
  }
  return { stamp, rowNow: statements.rowNow, resultOf: ownWrites.resultOf };
}

export async function rebuildUnderLease(
  lease: Lease,
  numberings: readonly Numbering[],
  stepFor: (tree: Tree) => Rebuild,
  entries: readonly EntryStep[],
  onProgress: (progress: RebuildProgress) => Promise<void>,
): Promise<RebuildProgress> {
  const sender = new LeaseSender(lease);
  const stamp = await stampAbove(sender, lease.trees);
  const stamping = { stamp, guard: olderThan(stamp) };
  await assertPassesValidator(sender, numberings, stamping);
  let [progress, refusal]: [RebuildProgress?, unknown?] = [];
  const write = async () => {
    refusal = await reparentAllOrNone(sender, numberings, stamping);
    if (!refusal) progress = await rewrite(sender, numberings, stamping, onProgress);
    await storeEntries(lease, entries);
  };
  const intentOf = (step: Rebuild) => ({
    stamp,
    steps: [step, ...entries.filter(({ entry }) => entry.tree === step.tree.key)],
  });
  await protectEach(lease, (tree) => intentOf(stepFor(tree)), write);
  // Thrown only now, so that no note is left for the next writer to take up.
  if (!progress) throw refusal;
  return progress;
}
