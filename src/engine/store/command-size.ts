/** A command holds 16 MB, so the lists in one are cut by their bytes and not only by their length. */

import { TreeError } from '../../errors.js';
import type { Statement, WriteOptions } from './driver.js';
import type { Store } from './store.js';

// A command holds 16 MB, so a list of ids in one is limited by its bytes and not only by its length.

/** A filter may hold a list up to five times, and the caller's own conditions besides. */
const BYTES_PER_LIST = 3_000_000;
/** An element's type, its index in the array, and a string's length and end. */
const BYTES_PER_ELEMENT = 13;
const LONGEST_FIXED_ID = 16;

export function bytesOfId(id: unknown): number {
  const bytes = id instanceof Uint8Array ? id : (Object(id).buffer as Uint8Array | undefined);
  return BYTES_PER_ELEMENT + (typeof id === 'string' ? Buffer.byteLength(id) : (bytes?.length ?? LONGEST_FIXED_ID));
}

/** Cuts ids into lists that each fit a filter. */
export function* idChunks<Id>(ids: readonly Id[], most = Number.POSITIVE_INFINITY): Generator<Id[]> {
  let [start, bytes] = [0, 0];
  for (const [index, id] of ids.entries()) {
    const size = bytesOfId(id);
    if (index > start && (bytes + size > BYTES_PER_LIST || index - start === most)) {
      yield ids.slice(start, index);
      [start, bytes] = [index, 0];
    }
    bytes += size;
  }
  if (start < ids.length) yield ids.slice(start);
}

const bytesOfAll = (ids: readonly unknown[]) => ids.reduce<number>((sum, id) => sum + bytesOfId(id), 0);

export function fitOneFilter(ids: readonly unknown[]): boolean {
  return bytesOfAll(ids) <= BYTES_PER_LIST;
}

/** For a call that is one query, and cannot be cut. `copies` is how often its filter holds the list. */
export function assertFitOneCommand(call: string, ids: readonly unknown[], copies: number): void {
  if (bytesOfAll(ids) * copies <= 16 * 2 ** 20) return;
  throw new TreeError(
    'TREE_LIMIT',
    `${call}() is one query, and the ids of ${ids.length} nodes do not fit its 16 MB. Pass fewer nodes at a time.`,
  );
}

// Cuts long lists of documents or statements by their bytes, so that each part fits one command.

export const BYTES_PER_COMMAND = 4_000_000;

/** Cuts documents into lists of at most so many bytes. A larger document gets a list to itself. */
export function chunksBySize<T extends object>({ driver }: Store, documents: readonly T[], limit: number): T[][] {
  // Most changes have one document, which need not be weighed.
  if (documents.length === 1) return [[...documents]];
  const lists: T[][] = [[]];
  let bytes = 0;
  for (const document of documents) {
    const size = driver.BSON.calculateObjectSize(document);
    if (bytes > 0 && bytes + size > limit) {
      lists.push([]);
      bytes = 0;
    }
    lists.at(-1)?.push(document);
    bytes += size;
  }
  return lists;
}

/**
 * Updates the records of any number of trees, in order, and returns how many matched. The cutting is not left to the
 * driver: that of Mongoose 8 fills a command to 16 MB, and MongoDB refuses so many updates in one.
 */
export async function updateRecords(store: Store, statements: readonly Statement[], options: WriteOptions) {
  let matchedCount = 0;
  for (const some of chunksBySize(store, statements, BYTES_PER_COMMAND))
    matchedCount += (await store.records.bulkWrite(some, options)).matchedCount;
  return matchedCount;
}
