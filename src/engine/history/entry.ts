/** An entry as the application sees it, and the indexes of the collection that holds it. */

import type { StoredEntry } from '../plan/steps.js';
import type { Collection, Filter } from '../store/driver.js';
import type { Tree } from '../store/place.js';
import { FULL_BATCH, freshRead, type Reader } from '../store/reader.js';

export interface HistoryPlace<Id = unknown> {
  /** Null at root level. */
  parentId: Id | null;
  /** The sibling just before, or null for the first. */
  afterId: Id | null;
}

export interface HistoryMove<Id = unknown> {
  id: Id;
  /** Null for an insert. */
  from: HistoryPlace<Id> | null;
  /** Null for a delete. */
  to: HistoryPlace<Id> | null;
}

/** What one call did to the shape of one tree. */
export interface Entry<Id = unknown, Meta = unknown> {
  /** Rises with each entry of the tree, and may skip. */
  seq: number;
  at: Date;
  /** What the option's `meta()` returned. */
  meta?: Meta;
  /** Made in turn, they change the tree as it was into the tree as it is. Null means: load the tree again. */
  moves: HistoryMove<Id>[] | null;
  /** The `seq` that it undid, if it came from `undoChange`. */
  undoes?: number;
}

export function shown({ _id, tree, previous, ...entry }: StoredEntry): Entry {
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
  return (await cursor.toArray()).map(shown);
}
