/** What passes between the plugin and the driver. */

import { isDeepStrictEqual } from 'node:util';
import type { mongo } from 'mongoose';
import type { Row } from './place.js';
import { type Fields, isPlainObject, omit, type Sort } from './values.js';

export type Session = mongo.ClientSession;

export interface Filter extends Fields {
  $and?: readonly Filter[];
  $or?: readonly Filter[];
}

/** An update's operands, by operator. */
export type Operators = Record<string, Fields>;
export type Pipeline = Fields[];
/** Operators, a pipeline, or a replacement. */
export type Update = Fields | Pipeline;

/** What ends a call's waits. */
export interface Limits {
  signal?: AbortSignal;
  maxTimeMS?: number;
  timeoutMS?: number;
  /** When the call began, by `performance.now()`. */
  startedAt?: number;
}

/** The options of a write, as Mongoose hands them to the driver. */
export interface WriteOptions extends Fields {
  session?: Session | null;
  writeConcern?: mongo.WriteConcernSettings;
  collation?: mongo.CollationOptions;
  hint?: mongo.Hint;
  let?: Fields;
  sort?: Sort;
  upsert?: boolean;
  ordered?: boolean;
  bypassDocumentValidation?: boolean;
  maxTimeMS?: number;
  timeoutMS?: number;
  signal?: AbortSignal;
}

export interface StatementBody extends WriteOptions {
  filter: Filter;
  update?: Update;
  replacement?: Fields;
}

type StatementName = 'updateOne' | 'updateMany' | 'replaceOne' | 'deleteOne' | 'deleteMany';
/** One entry of a `bulkWrite`. */
export type Statement = { [Name in StatementName]?: StatementBody } & { insertOne?: { document: Row } };

export interface WriteCounts {
  insertedCount: number;
  matchedCount: number;
  modifiedCount: number;
  upsertedCount: number;
  deletedCount: number;
}

/** The reply to a `findOneAnd…` with `includeResultMetadata`. */
export interface ModifyReply {
  value: Row | null;
  lastErrorObject: { n: number };
}

export type ReadOptions = mongo.FindOptions & mongo.AggregateOptions;

/** A collection of Mongoose's, which hands out a promise of a cursor while its connection is down. */
export interface Collection<Stored> {
  readonly collectionName: string;
  find(filter: Filter, options: ReadOptions): Promise<mongo.FindCursor<Stored>>;
  aggregate<Result>(pipeline: Pipeline, options: ReadOptions): Promise<mongo.AggregationCursor<Result>>;
  listIndexes(options: ReadOptions): Promise<mongo.ListIndexesCursor>;
  insertOne(document: Fields, options: WriteOptions): Promise<Partial<WriteCounts>>;
  insertMany(documents: readonly Fields[], options: WriteOptions): Promise<Partial<WriteCounts>>;
  updateOne(filter: Filter, update: Update, options: WriteOptions): Promise<Partial<WriteCounts>>;
  updateMany(filter: Filter, update: Update, options: WriteOptions): Promise<Partial<WriteCounts>>;
  replaceOne(filter: Filter, update: Update, options: WriteOptions): Promise<Partial<WriteCounts>>;
  deleteOne(filter: Filter, options: WriteOptions): Promise<Partial<WriteCounts>>;
  deleteMany(filter: Filter, options: WriteOptions): Promise<Partial<WriteCounts>>;
  bulkWrite(statements: readonly Statement[], options: WriteOptions): Promise<WriteCounts>;
  findOneAndUpdate(filter: Filter, update: Update, options: WriteOptions): Promise<ModifyReply>;
  findOneAndReplace(filter: Filter, update: Update, options: WriteOptions): Promise<ModifyReply>;
  findOneAndDelete(filter: Filter, options: WriteOptions): Promise<ModifyReply>;
}

/** How the plugin reads values and replies, whatever the connection prefers. */
export const PLAIN_TYPES = {
  raw: false,
  useBigInt64: false,
  promoteLongs: true,
  promoteValues: true,
  promoteBuffers: false,
};

/** Numbers keep their BSON types, so that what is written back is what was there. */
export const EXACT_TYPES = { ...PLAIN_TYPES, promoteValues: false, promoteLongs: false };

/** The same for a row that is to be stored elsewhere. JavaScript's regular expressions lack some of the server's flags. */
export const UNALTERED = { ...EXACT_TYPES, bsonRegExp: true };

/** Options that the lock decides, whatever the caller or the schema asked for. */
const LOCK_OPTIONS = ['session', 'writeConcern', 'w', 'j', 'wtimeout', 'readPreference', 'readConcern', 'signal'];

export function withoutLockOptions(options: WriteOptions): WriteOptions {
  return omit(options, ...LOCK_OPTIONS);
}

export function hasOnlyLockOptions(options: WriteOptions): boolean {
  return Object.keys(options).every((name) => LOCK_OPTIONS.includes(name));
}

export function noCounts(): WriteCounts {
  return { insertedCount: 0, matchedCount: 0, modifiedCount: 0, upsertedCount: 0, deletedCount: 0 };
}

export function addCounts(total: WriteCounts, more: Partial<WriteCounts>): WriteCounts {
  total.insertedCount += more.insertedCount ?? 0;
  total.matchedCount += more.matchedCount ?? 0;
  total.modifiedCount += more.modifiedCount ?? 0;
  total.upsertedCount += more.upsertedCount ?? 0;
  total.deletedCount += more.deletedCount ?? 0;
  return total;
}

export const NOTHING: Filter = { _id: { $in: [] } };

export const LOGICAL_OPERATORS = ['$and', '$or', '$nor'];

export function anyOf(filters: readonly Filter[]): Filter {
  return filters.length > 1 ? { $or: filters } : (filters[0] ?? NOTHING);
}

/** For one value it is plain equality, which on `_id` spares the server its query planner. */
export function oneOf(values: readonly unknown[]): unknown {
  const [first] = values;
  return values.length === 1 && !isPlainObject(first) ? first : { $in: values };
}

/** The filter stays, because a positional update needs it, and so does a write that depends on a version. */
export function narrowed(filter: Filter, condition: Filter): Filter {
  // A router finds no shard key in a filter that names a field twice.
  const added = Object.entries(condition).filter(([path, value]) => !isDeepStrictEqual(filter[path], value));
  return added.length === 0 ? filter : { ...filter, $and: [...(filter.$and ?? []), Object.fromEntries(added)] };
}

/** It leaves `_id` alone, which may be the shard key that an upsert needs. */
export function matchingNothing(filter: Filter): Filter {
  return narrowed(filter, { 'treeInfo.none': { $exists: true } });
}

/** A deep copy, as the server would give it back. */
export function asStored({ BSON }: typeof mongo, fields: Fields, types?: typeof EXACT_TYPES): Fields {
  return BSON.deserialize(BSON.serialize(fields), types);
}

// What the stages of a pipeline do to the documents that pass through.

const KEEPS_DOCUMENTS = ['$match', '$sort', '$limit', '$skip', '$sample', '$search', '$vectorSearch', '$geoNear'];

/** The paths that a stage changes, or undefined if it builds new documents. */
export function pathsChangedBy(stage: Fields): unknown[] | undefined {
  const [name = '', given] = Object.entries(stage)[0] ?? [];
  const body: Fields = Object(given);
  if (KEEPS_DOCUMENTS.includes(name)) return [];
  if (name === '$lookup' || name === '$graphLookup') return [body.as];
  if (name === '$unwind') return [`${body.path ?? given}`.slice(1), body.includeArrayIndex ?? []].flat();
  if (name === '$unset') return [given].flat();
  const isExclusion = name === '$project' && Object.values(body).every((flag) => flag === 0 || flag === false);
  return isExclusion || name === '$set' || name === '$addFields' ? Object.keys(body) : undefined;
}
