/** Stores an intent as a note. One that is too large for a record goes into pages, which last as long as the note. */
import { randomUUID } from 'node:crypto';
import { freshRead } from '../store/reader.js';
import type { Store } from '../store/store.js';
import type { Row } from '../store/values.js';
import type { Intent } from './hold.js';
import { acknowledged, type Note } from './record.js';

const PAGE_BYTES = 1_000_000;
// Every renewal rewrites the record, so it stays small.
const INLINE_BYTES = 50_000;

function pagesOf(noteId: string): Row {
  return { _id: { $gt: `page ${noteId} `, $lt: `page ${noteId}!` } };
}

export async function createNote(store: Store, { stamp, steps }: Intent, trees: number): Promise<Note> {
  const note = { id: randomUUID(), stamp, trees };
  const pages: Row[][] = [[]];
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
  if (trees === 1 && pages.length === 1 && bytes <= INLINE_BYTES) return { ...note, steps: [...steps] };
  const rows = pages.map(
    (page, index): Row => ({ _id: `page ${note.id} ${`${index}`.padStart(8, '0')}`, steps: page }),
  );
  await store.records.insertMany(rows, acknowledged(store));
  return note;
}

export async function readIntent(store: Store, note: Note): Promise<Intent> {
  if (note.steps) return { stamp: note.stamp, steps: note.steps };
  const pages = await store.records.find(pagesOf(note.id), { ...freshRead(), sort: { _id: 1 } });
  return { stamp: note.stamp, steps: (await pages.toArray()).flatMap((page) => page.steps) };
}

export async function deletePages(store: Store, note: Note | undefined): Promise<void> {
  if (note && !note.steps) await store.records.deleteMany(pagesOf(note.id), acknowledged(store));
}
