/** Cuts long lists of documents or statements by their bytes, so that each part fits one command. */
import type { Statement, WriteOptions } from './driver.js';
import type { Store } from './store.js';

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
