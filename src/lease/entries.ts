/**
 * The history of a leased change. Its entries are steps of its note, and the record counts them from the moment that it
 * has the note, so no other change can take their `seq`. They are stored once the change is whole, by whoever then holds
 * the lease. Storing them again changes nothing, as an entry's `_id` follows from its `seq`.
 */

import { type EntryStep, type Step, stepsOf } from '../plan/steps.js';
import { BYTES_PER_COMMAND, chunksBySize } from '../store/bulks.js';
import type { Collection } from '../store/driver.js';
import { groupBy } from '../store/lists.js';
import { freshRead } from '../store/reader.js';
import { DUPLICATE_KEY, isNotAllowed, isRefusal, mayBeRefusal, serverCode } from '../store/server-errors.js';
import type { Fields } from '../store/values.js';
import { canFenceInserts } from './inserts.js';
import type { Lease } from './lease.js';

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
  if (fields.size > 0) await lease.setEach(fields);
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
  // A process without the option leaves them out, and its claim of the record shows as a gap.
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
