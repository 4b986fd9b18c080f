/** Stores an intent as a note. One that is too large for a record goes into pages, which never outlast the note. */
import { randomUUID } from 'node:crypto';
import type { mongo } from 'mongoose';
import { type Note, type NoteState, QUICKLY } from '../lock/record.js';
import type { Step } from '../plan/steps.js';
import { chunksBySize } from '../store/bulks.js';
import type { Filter } from '../store/driver.js';
import { freshRead } from '../store/reader.js';
import type { Store } from '../store/store.js';
import type { Intent } from '../write/complete.js';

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
  if (!note.steps) await store.records.deleteMany(pagesOf(note.id), QUICKLY);
}
