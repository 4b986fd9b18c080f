/**
 * Where each tree's history ends. The tree's record says so, which spares a change a query, and holds when the entries
 * have expired. The entries are asked where the record may be wrong.
 */

import type { Lock } from '../lock/lock.js';
import { nextSeq, readRecords, type TreeRecord, withKeys } from '../lock/record.js';
import { type Collection, oneOf } from '../store/driver.js';
import type { Tree } from '../store/place.js';
import { FULL_BATCH, freshRead, Reader } from '../store/reader.js';
import type { Fields } from '../store/values.js';

const REMEMBERED_TREES = 10_000;

export interface Head {
  /** That of the last entry, or 0. */
  readonly seq: number;
  /** Whether the tree may have changed since, without an entry. */
  readonly hasGap: boolean;
  /** That of the next entry. */
  readonly next: number;
}

export const latestOfEach = (keys: readonly string[]) => [
  { $match: { tree: oneOf(keys) } },
  { $sort: { tree: 1, seq: -1 } },
  { $group: { _id: '$tree', seq: { $first: '$seq' } } },
];

/** By the key of a tree, the `seq` of its latest entry that is still stored. */
export async function latestStored({ store, session }: Reader, keys: readonly string[]): Promise<Map<string, number>> {
  if (keys.length === 0) return new Map();
  const pipeline = latestOfEach(keys);
  const options = { ...freshRead(session), batchSize: FULL_BATCH };
  const cursor = await (store.history as Collection<Fields>).aggregate<{ _id: string; seq: number }>(pipeline, options);
  return new Map((await cursor.toArray()).map(({ _id, seq }) => [_id, seq]));
}

export async function readHeads(reader: Reader, trees: readonly Tree[], known?: readonly TreeRecord[]) {
  const { store, session } = reader;
  const keys = trees.map(({ key }) => key);
  const records = new Map((known ?? (await readRecords(store, withKeys(keys), session))).map((one) => [one._id, one]));
  const compared = store.memory.comparedTrees;
  if (compared.size > REMEMBERED_TREES) compared.clear();
  const doubtful = keys.filter((key) => !compared.has(key) || records.get(key)?.seq === undefined);
  const latest = await latestStored(reader, doubtful);

  const unrecorded = trees.filter(({ key }) => records.get(key)?.seq === undefined);
  const withNodes = await reader.oneOfEach(unrecorded, {});

  const heads = new Map<string, Head>();
  for (const tree of trees) {
    const [record, stored = 0] = [records.get(tree.key), latest.get(tree.key)];
    const isBehind = stored > (record?.seq ?? 0);
    compared[isBehind ? 'delete' : 'add'](tree.key);
    const hasGap =
      isBehind || (record && (record.hasGap || record.owner !== record.recorder)) || withNodes.has(tree.key);
    const seq = Math.max(record?.seq ?? 0, stored);
    heads.set(tree.key, { seq, hasGap, next: nextSeq(seq, record?.stamp ?? 0) });
  }
  return heads;
}

/** The records that a lock has claimed are out of date once a callback has written, which `previousStamp` shows. */
export function headsUnder({ store, session, records, previousStamp }: Lock, trees: readonly Tree[]) {
  return readHeads(new Reader(store, session), trees, previousStamp === undefined ? undefined : records);
}
