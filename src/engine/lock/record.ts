import type { mongo } from 'mongoose';
import { unsupportedWrite } from '../../errors.js';
import { updateRecords } from '../store/command-size.js';
import { type Filter, oneOf, PLAIN_TYPES, type Session, type WriteOptions } from '../store/driver.js';
import type { Tree } from '../store/place.js';
import { FULL_BATCH, freshRead } from '../store/reader.js';
import type { Store } from '../store/store.js';
import type { Deadline } from './waiting.js';

/** Every claim leaves this on the record, and a release that knows only a lower one refuses to write the tree. */
const FORMAT = 3;
export const LEASE_MS = 5000;

/** A change may use this many consecutive stamps. */
export const STAMPS_PER_CHANGE = 4;

/** The server's time in microseconds, so that stamps keep rising even if the record is dropped. */
const CLOCK_STAMP = { $multiply: [{ $toDouble: '$$NOW' }, 1000] };
const NEXT_STAMP = { $max: [{ $add: ['$stamp', STAMPS_PER_CHANGE] }, CLOCK_STAMP] };
export const LEASE_END = { $add: ['$$NOW', LEASE_MS] };

/** Cuts a lease to the usual length if a clock that was ahead has made it longer. A live holder just renews it. */
const SHORTENED = { until: { $cond: [{ $gt: ['$until', LEASE_END] }, LEASE_END, '$until'] } };

const ON_PRIMARY = { ...PLAIN_TYPES, readPreference: 'primary' };

/** `lease/protocol.ts` says what each state means. */
export type NoteState = 'open' | 'witnessed' | 'committed' | 'cancelled';

/** The change that a lease holder has begun. Its steps are here if they are few, and in pages otherwise. */
export interface Note {
  readonly id: string;
  readonly stamp: number;
  readonly state: NoteState;
  /** How many records carry this note when all of them have been written. */
  readonly trees: number;
  readonly steps?: readonly object[];
  /** How many pages there are when all of them have been written. */
  readonly pages?: number;
  /** Rises when the holder gives up on commands that it has sent. */
  readonly fence: number;
  /** Whether a holder has failed to store the change's entries, for a reason that may last. */
  readonly hasFailedEntries?: true;
  /** The stamp of the rebuild that follows an undo which the server has refused. */
  readonly mendingStamp?: number;
}

export interface TreeRecord {
  readonly _id: string;
  readonly format: number;
  readonly stamp: number;
  /** The stamp that the claim found. It means something only in the reply to that claim. */
  readonly previousStamp?: number;
  readonly owner: string;
  /** The last owner that kept a history. Any other owner leaves a break in it. */
  readonly recorder?: string;
  /** The last owner that has waited for another tree while it held this one. */
  readonly waitingOwner?: string;
  /** When the lease ends. A transaction needs none: having written the record is its lock. */
  readonly until: Date | null;
  readonly note?: Note;
  /** The latest notes that a successor undid, so that a holder who wakes up late learns the outcome. */
  readonly undone?: string[];
  /** That of the last entry in the tree's history, counting those in the note. */
  readonly seq?: number;
  /** The same without those in the note, or an earlier one. */
  readonly settledSeq?: number;
  /** Whether a writer that keeps no history has had the tree since that entry. */
  readonly hasGap?: boolean;
}

export function withKeys(keys: readonly string[]): Filter {
  return { _id: oneOf(keys) };
}

export async function readRecords(store: Store, filter: Filter, session?: Session): Promise<TreeRecord[]> {
  const cursor = await store.records.find(filter, { ...freshRead(session), batchSize: FULL_BATCH });
  return (await cursor.toArray()) as unknown as TreeRecord[];
}

/**
 * Takes every record that is free, and returns them all; `owner` shows which were taken. A transaction does
 * not write a record that is under someone's lease, or by merely looking it would block the holder's renewals.
 */
export async function claim(store: Store, keys: readonly string[], owner: string, options: WriteOptions) {
  if (keys.length === 0) return [];
  const session = options.session ?? undefined;
  const isFree = {
    $and: [{ $lte: ['$format', FORMAT] }, { $or: [{ $lt: ['$until', '$$NOW'] }, { $eq: ['$owner', owner] }] }],
  };
  const until = session?.inTransaction() ? null : LEASE_END;
  const recording = store.history && {
    recorder: owner,
    hasGap: { $or: ['$hasGap', { $ne: ['$owner', '$recorder'] }] },
  };
  const taken = { format: FORMAT, stamp: NEXT_STAMP, previousStamp: '$stamp', owner, until, ...recording };
  const update = [{ $replaceWith: { $mergeObjects: ['$$ROOT', { $cond: [isFree, taken, until ? SHORTENED : {}] }] } }];

  let records: TreeRecord[];
  if (keys.length === 1) {
    const one = { ...options, upsert: true, returnDocument: 'after', includeResultMetadata: true };
    records = [(await store.records.findOneAndUpdate(withKeys(keys), update, one)).value as unknown as TreeRecord];
  } else {
    const upserts = keys.toSorted().map((key) => ({ updateOne: { filter: withKeys([key]), update, upsert: true } }));
    await updateRecords(store, upserts, options);
    records = await readRecords(store, withKeys(keys), session);
  }
  const newer = records.find((record) => record.format > FORMAT);
  if (!newer) return records;
  throw unsupportedWrite(
    `A newer release wrote ${store.namespace} in format version ${newer.format}, and this one knows only ${FORMAT}. Upgrade mongoose-rational-tree before writing.`,
  );
}

/** Shortens leases as `claim` does outside a transaction. An error is ignored, as the next wait tries again. */
export async function shortenLeases(store: Store, trees: readonly Tree[]): Promise<void> {
  const tooLong = { ...withKeys(trees.map(({ key }) => key)), $expr: { $gt: ['$until', LEASE_END] } };
  const options = { ...QUICKLY, maxTimeMS: LEASE_MS / 5 };
  await store.records.updateMany(tooLong, [{ $set: SHORTENED }], options).catch(() => {});
}

/**
 * A cheaper claim for a transaction, of one record that is plainly free. It skips the clock, unless there is a history. With
 * `countsEntry` it counts one entry of the history in advance, and returns the `seq` that it found.
 */
export async function claimIfIdle(store: Store, key: string, owner: string, session: Session, countsEntry: boolean) {
  const findAndModify = store.records.collectionName;
  const hasNoGap = store.history && { $expr: { $eq: ['$owner', '$recorder'] }, hasGap: false, seq: { $gt: 0 } };
  const query = { _id: key, format: FORMAT, until: null, note: null, ...hasNoGap };
  if (store.history) {
    const counted = countsEntry
      ? [{ $set: { settledSeq: '$seq', seq: { $max: [{ $add: ['$seq', 1] }, '$stamp'] } } }]
      : [];
    const update = [{ $set: { owner, recorder: owner, previousStamp: '$stamp', stamp: NEXT_STAMP } }, ...counted];
    const { value } = await store.command<{ value: TreeRecord | null }>(
      { findAndModify, query, update, new: true },
      session,
    );
    return value && [countsEntry ? { ...value, seq: value.settledSeq } : value];
  }
  const update = { $inc: { stamp: STAMPS_PER_CHANGE }, $set: { owner } };
  const { value } = await store.command<{ value: TreeRecord | null }>({ findAndModify, query, update }, session);
  return value && [{ ...value, owner, previousStamp: value.stamp, stamp: value.stamp + STAMPS_PER_CHANGE }];
}

/** A `seq` follows the server's clock, so that one which a rollback or a restore has taken back is not used again. */
export const nextSeq = (seq: number, stamp: number) => Math.max(seq + 1, Math.ceil(stamp));

/** The caller's write concern or the connection's, but never `w: 0`, as the plugin needs the answer. */
export function acknowledged(store: Store, wanted?: mongo.WriteConcernSettings): WriteOptions {
  const writeConcern = wanted ?? store.client.writeConcern;
  if (writeConcern?.w === 0) return { writeConcern: { w: 1 } };
  return wanted ? { writeConcern: wanted } : {};
}

/** The options of a write under a lease. It waits for a majority, or a failover could take back part of a change. */
export function durably(store: Store, deadline: Deadline, wanted?: mongo.WriteConcernSettings): WriteOptions {
  const given = wanted ?? store.client.writeConcern;
  const wtimeoutMS = given?.wtimeoutMS || given?.wtimeout || deadline.replicationMs;
  const majority = { writeConcern: { ...given, w: 'majority' as const, wtimeout: wtimeoutMS, wtimeoutMS } };
  return { ...ON_PRIMARY, ...(store.topology === 'standalone' ? acknowledged(store, wanted) : majority) };
}

/** For a write to a record that a failover may take back without harm, because a durable one follows before it counts. */
export const QUICKLY: WriteOptions = { ...ON_PRIMARY, writeConcern: { w: 1 } };

/** Lets a caller's causally consistent session read what the plugin's session wrote. */
export function passOnCausality(from: Session, to: Session | undefined): void {
  if (from.clusterTime) to?.advanceClusterTime(from.clusterTime);
  if (from.operationTime) to?.advanceOperationTime(from.operationTime);
}
