/** Reads the entries of the history. */

import type { StoredEntry } from '../plan/steps.js';
import type { Collection, Filter } from '../store/driver.js';
import type { Entry } from '../store/entry.js';
import type { Tree } from '../store/place.js';
import { FULL_BATCH, freshRead, type Reader } from '../store/reader.js';

export function shown({ _id, tree, previous, changesScope, isRestore, ...entry }: StoredEntry): Entry {
  return entry as Entry;
}

export const HISTORY_INDEXES = [
  { tree: 1, seq: -1 },
  { tree: 1, 'moves.id': 1, seq: -1 },
] as const;

/** A tree's entries that meet all the filters, newest first. A limit of 0 is none. */
export async function readEntries({ store, session }: Reader, { key }: Tree, filters: Filter[], limit = 0) {
  const filter = { tree: key, ...(filters.length > 0 && { $and: filters }) };
  const options = { ...freshRead(session), sort: { seq: -1 }, limit, batchSize: FULL_BATCH } as const;
  const cursor = await (store.history as Collection<StoredEntry>).find(filter, options);
  return cursor.toArray();
}
