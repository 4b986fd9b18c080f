/** A tree's record in the companion collection: its lock, its clock and its format version. */
import type { mongo } from 'mongoose';
import { unsupportedWrite } from '../errors.js';
import { freshRead } from '../store/reader.js';
import type { Session, Store } from '../store/store.js';
import type { Row } from '../store/values.js';

const FORMAT = 1;
export const LEASE_MS = 5000;

/** A change may use this many consecutive stamps. */
const STAMPS_PER_CHANGE = 4;

/** The server's time in microseconds, so that stamps keep rising even if the record is dropped. */
export const CLOCK_STAMP = { $multiply: [{ $toDouble: '$$NOW' }, 1000] };
export const LEASE_END = { $add: ['$$NOW', LEASE_MS] };

/** The change that a lease holder has begun. Its steps are here if they are few, and in pages otherwise. */
export interface Note {
  readonly id: string;
  readonly stamp: number;
  /** How many records carry this note when all of them have been written. */
  readonly trees: number;
  readonly steps?: Row[];
  readonly isDoomed?: true;
}

export interface TreeRecord {
  readonly _id: string;
  readonly format: number;
  readonly stamp: number;
  readonly owner: string;
  /** When the lease ends. A transaction needs none: having written the record is its lock. */
  readonly until: Date | null;
  readonly note?: Note;
  /** The latest notes that a successor undid, so that a holder who wakes up late learns the outcome. */
  readonly undone?: string[];
}

export function withKeys(keys: readonly string[]): Row {
  return { _id: keys.length === 1 ? keys[0] : { $in: keys } };
}

export async function readRecords(store: Store, filter: Row, session?: Session): Promise<TreeRecord[]> {
  return (await store.records.find<TreeRecord>(filter, freshRead(session))).toArray();
}

/**
 * Takes every record that is free, and returns them all; `owner` shows which were taken. A record under someone's
 * lease is not written at all, or a transaction that merely looked would block the holder's renewals.
 */
export async function claim(
  store: Store,
  keys: readonly string[],
  owner: string,
  how: { session: Session } | { maxTimeMS: number },
): Promise<TreeRecord[]> {
  if (keys.length === 0) return [];
  const session = 'session' in how ? how.session : undefined;
  const isFree = {
    $and: [{ $lte: ['$format', FORMAT] }, { $or: [{ $lt: ['$until', '$$NOW'] }, { $eq: ['$owner', owner] }] }],
  };
  const stamp = { $max: [{ $add: ['$stamp', STAMPS_PER_CHANGE] }, CLOCK_STAMP] };
  const taken = { format: FORMAT, stamp, owner, until: session ? null : LEASE_END };
  const update = [{ $replaceWith: { $cond: [isFree, { $mergeObjects: ['$$ROOT', taken] }, '$$ROOT'] } }];
  const options = { ...how, ...(session ? {} : acknowledged(store)), readPreference: 'primary' as const };

  let records: TreeRecord[];
  if (keys.length === 1) {
    const one = { ...options, upsert: true, returnDocument: 'after' as const };
    records = [(await store.records.findOneAndUpdate(withKeys(keys), update, one)) as Row as TreeRecord];
  } else {
    const upserts = keys.toSorted().map((key) => ({ updateOne: { filter: withKeys([key]), update, upsert: true } }));
    await store.records.bulkWrite(upserts, options);
    records = await readRecords(store, withKeys(keys), session);
  }
  return records;
}

/**
 * A cheaper claim for a transaction, where one record exists and is plainly free. Returns the stamp before and the new
 * one. It skips the clock, which only a lease's steps depend on.
 */
export async function claimIfIdle(
  store: Store,
  key: string,
  owner: string,
  session: Session,
): Promise<[number, number] | undefined> {
  const query = { _id: key, format: FORMAT, until: null, note: null };
  const update = { $inc: { stamp: STAMPS_PER_CHANGE }, $set: { owner } };
  const { value: before } = await store.command(
    { findAndModify: store.records.collectionName, query, update },
    session,
  );
  return before ? [before.stamp, before.stamp + STAMPS_PER_CHANGE] : undefined;
}

export function assertKnownFormat(store: Store, records: readonly TreeRecord[]): void {
  const newer = records.find((record) => record.format > FORMAT);
  if (!newer) return;
  throw unsupportedWrite(
    `A newer release wrote ${store.namespace} in format version ${newer.format}, and this one knows only ${FORMAT}. Upgrade mongoose-rational-tree before writing.`,
  );
}

export function highestStamp(records: readonly TreeRecord[]): number {
  return records.reduce((highest, record) => Math.max(highest, record.stamp), 0);
}

/** The write concern for a change: the caller's or the connection's, but never `w: 0`, as each step needs an answer. */
export function acknowledged(
  store: Store,
  wanted?: mongo.WriteConcernSettings,
): { writeConcern?: mongo.WriteConcernSettings } {
  const writeConcern = wanted ?? store.client.writeConcern;
  if (writeConcern?.w === 0) return { writeConcern: { w: 1 } };
  return wanted ? { writeConcern: wanted } : {};
}
