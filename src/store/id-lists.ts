/** A command holds 16 MB, so a list of ids in one is limited by its bytes and not only by its length. */
import { TreeError } from '../errors.js';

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
