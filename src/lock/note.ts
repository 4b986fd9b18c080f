/** Stores an intent as a note. One that is too large for a record goes into pages, which last as long as the note. */
import { randomUUID } from 'node:crypto';
import type { Filter } from '../store/driver.js';
import { freshRead } from '../store/reader.js';
import type { Store } from '../store/store.js';
import { durably, type Note } from './record.js';
import type { Intent } from './types.js';

const PAGE_BYTES = 1_000_000;
// Every renewal rewrites the record, so it stays small.
const INLINE_BYTES = 50_000;

function pagesOf(noteId: string): Filter {
  return { _id: { $gt: `page ${noteId} `, $lt: `page ${noteId}!` } };
}

export async function createNote(store: Store, { steps, ...head }: Intent, trees: number): Promise<Note> {
  const note = { id: randomUUID(), ...head, trees };
  const pages: object[][] = [[]];
  let bytes = 0;
  for (const step of steps) {
    const size = store.driver.BSON.calculateObjectSize(step);
    if (bytes > 0 && bytes + size > PAGE_BYTES) {
      pages.push([]);
      bytes = 0;
    }
    pages.at(-1)?.push(step);
    bytes += size;
  }
  if (trees === 1 && pages.length === 1 && bytes <= INLINE_BYTES) return { ...note, steps };
  const documents = pages.map((page, index) => ({
    _id: `page ${note.id} ${`${index}`.padStart(8, '0')}`,
    steps: page,
  }));
  await store.records.insertMany(documents, durably(store));
  return note;
}

export async function readIntent(store: Store, note: Note): Promise<Intent> {
  if (note.steps) return { ...note, steps: note.steps };
  const pages = await store.records.find(pagesOf(note.id), { ...freshRead(), sort: { _id: 1 } });
  return { ...note, steps: (await pages.toArray()).flatMap((page) => page.steps as object[]) };
}

export async function deletePages(store: Store, note: Note | undefined): Promise<void> {
  if (note && !note.steps) await store.records.deleteMany(pagesOf(note.id), durably(store));
}
