/** Stores an intent as a note. One that is too large for a record goes into pages, which never outlast the note. */

import { randomUUID } from 'node:crypto';
import type { mongo } from 'mongoose';
import { type Note, type NoteState, QUICKLY } from '../lock/record.js';
import { type EntryStep, type Step, stepsOf } from '../plan/steps.js';
import { BYTES_PER_COMMAND, chunksBySize } from '../store/command-size.js';
import type { Collection, Filter } from '../store/driver.js';
import { groupBy } from '../store/lists.js';
import { freshRead } from '../store/reader.js';
import {
  DUPLICATE_KEY,
  isNotAllowed,
  isRefusal,
  mayBeRefusal,
  serverCode,
  unlessNotAllowed,
} from '../store/server-errors.js';
import type { Store } from '../store/store.js';
import type { Fields } from '../store/values.js';
import type { Intent } from '../write/steps.js';
import { canFenceInserts } from './fences.js';
import type { Lease } from './lease.js';

const PAGE_BYTES = 1_000_000;
const LARGEST_IMAGE_BYTES = 16_000_000;
// Every renewal rewrites the record, so it stays small.
const INLINE_BYTES = 50_000;

function pagesOf(noteId: string): Filter {
  return { _id: { $gt: `page ${noteId} `, $lt: `page ${noteId}!` } };
}

/** A step as it is stored. The image of a row near the size limit fits in no page, so its second half follows it. */
type Part = Step | { readonly kind: 'rest'; readonly bytes: mongo.Binary };

function inParts({ driver: { Binary } }: Store, step: Step): Part[] {
  if (step.kind !== 'image' || step.before.length() <= LARGEST_IMAGE_BYTES) return [step];
  const bytes = step.before.value();
  const rest = { kind: 'rest', bytes: new Binary(bytes.subarray(LARGEST_IMAGE_BYTES)) } as const;
  return [{ ...step, before: new Binary(bytes.subarray(0, LARGEST_IMAGE_BYTES)) }, rest];
}

function joined({ driver: { Binary } }: Store, parts: readonly Part[]): Step[] {
  return parts.flatMap((part, index) => {
    const next = parts[index + 1];
    if (part.kind !== 'image' || next?.kind !== 'rest') return part.kind === 'rest' ? [] : part;
    return { ...part, before: new Binary(Buffer.concat([part.before.value(), next.bytes.value()])) };
  });
}

/** The note of a change, and the pages that are to be stored after it. A rebuild has one step, and so needs none. */
export function draftNote(store: Store, { steps, ...head }: Intent, trees: number, state: NoteState) {
  const note: Note = { id: randomUUID(), ...head, state, trees, fence: 0 };
  const isSmall = steps[0]?.kind === 'rebuild' || store.driver.BSON.calculateObjectSize({ steps }) <= INLINE_BYTES;
  if (trees === 1 && isSmall) return { note: { ...note, steps } as Note, pages: [] };
  const parts = steps.flatMap((step) => inParts(store, step));
  const pages = chunksBySize(store, parts, PAGE_BYTES).map((page, index) => ({
    _id: `page ${note.id} ${`${index}`.padStart(8, '0')}`,
    steps: page,
  }));
  // A successor drops a note that lacks a page or a record, so such a note is `open` until it has them all.
  return { note: { ...note, state: 'open', pages: pages.length } as Note, pages };
}

/** Undefined if a page is missing. The change has then either not begun, or been settled. */
export async function readIntent(store: Store, note: Note): Promise<Intent | undefined> {
  if (note.steps) return note as Intent;
  const pages = await (await store.records.find(pagesOf(note.id), { ...freshRead(), sort: { _id: 1 } })).toArray();
  const parts = pages.flatMap((page) => page.steps as Part[]);
  return pages.length < (note.pages ?? 1) ? undefined : { ...note, steps: joined(store, parts) };
}

export async function deletePages(store: Store, note: Note): Promise<void> {
  // Pages that this user may not delete must not block the tree.
  if (!note.steps) await store.records.deleteMany(pagesOf(note.id), QUICKLY).catch(unlessNotAllowed);
}

// The history of a leased change. Its entries are steps of its note, and the record counts them from the moment that it
// has the note, so no other change can take their `seq`. They are stored once the change is whole, by whoever then holds
// the lease. Storing them again changes nothing, as an entry's `_id` follows from its `seq`.

function byTree(steps: readonly Step[], fieldsOf: (first: EntryStep, lastSeq: number) => Fields): Map<string, Fields> {
  const groups = [...groupBy(stepsOf(steps, 'entry'), ({ entry }) => entry.tree)];
  return new Map(groups.map(([key, own]) => [key, fieldsOf(own[0] as EntryStep, own.at(-1)?.entry.seq as number)]));
}

/** By tree, the fields that its record gets along with the note. */
export function countingEntries(steps: readonly Step[]): Map<string, Fields> {
  return byTree(steps, ({ entry }, seq) => ({ seq, settledSeq: entry.previous, hasGap: false }));
}

/** Takes that back, for a change that is undone. */
export async function dropEntries(lease: Lease, steps: readonly Step[]): Promise<void> {
  const fields = byTree(steps, ({ entry, closesGap }, seq) => ({
    seq: { $cond: [{ $eq: ['$seq', seq] }, entry.previous, '$seq'] },
    ...(closesGap && { hasGap: true }),
  }));
  await lease.setEach(fields);
}

async function mergeEntries(
  { store, hold, keys, writeOptions }: Lease,
  history: Collection<Fields>,
  entries: readonly EntryStep['entry'][],
  whenMatched: 'fail' | 'keepExisting',
): Promise<void> {
  const pipeline = [
    { $match: hold.held(keys.slice(0, 1)) },
    { $project: { entry: { $literal: entries } } },
    { $unwind: '$entry' },
    { $replaceWith: '$entry' },
    { $merge: { into: history.collectionName, whenMatched } },
  ];
  await (await store.records.aggregate(pipeline, { ...freshRead(), ...writeOptions } as never)).toArray();
}

/**
 * The command starts at the record, and stores nothing unless the sender still holds it. A former holder's steps match no
 * node and so seem to succeed, even where its successor has undone the change. `isLastTry` says that an earlier holder has
 * been turned down already.
 */
export async function storeEntries(lease: Lease, steps: readonly Step[], isLastTry = false): Promise<void> {
  const { store, writeOptions } = lease;
  const { history } = store;
  const entries = stepsOf(steps, 'entry').map(({ entry }) => entry);
  // A process without the option leaves them out, and its claim of the record shows as a break in the history.
  if (!history || entries.length === 0) return;
  // A watcher that has started during the change tells by this time that the entry is new to it.
  const at = new Date();
  for (const entry of entries) Object.assign(entry, { at });
  try {
    for (const some of chunksBySize(store, entries, BYTES_PER_COMMAND)) {
      if (canFenceInserts(store)) {
        // The server inserts in bulk only with 'fail'. With 'keepExisting' it upserts one entry at a time.
        await mergeEntries(lease, history, some, 'fail').catch((error) => {
          if (serverCode(error) !== DUPLICATE_KEY) throw error;
          return mergeEntries(lease, history, some, 'keepExisting');
        });
      } else {
        // The steps are through and the lease is confirmed, so the change is whole however late these arrive.
        await lease.confirm();
        const upserts = some.map(({ _id, tree, ...$setOnInsert }) => ({
          updateOne: { filter: { _id, tree }, update: { $setOnInsert }, upsert: true },
        }));
        await history.bulkWrite(upserts, writeOptions);
      }
    }
  } catch (error) {
    if (!isRefusal(error) && !isNotAllowed(error) && !(isLastTry && mayBeRefusal(error))) throw error;
    // An entry that the server will never take must not block the tree.
    await lease.setEach(byTree(steps, () => ({ hasGap: true })));
  }
}
