/**
 * The fence for inserts. A new row has no stamp that could turn a late command away. So under a lease it is stored by an
 * aggregation that starts at the tree's record, fails unless the sender still has the lease, and ends in `$merge`.
 */

import { setTimeout as sleep } from 'node:timers/promises';
import type { mongo } from 'mongoose';
import { listVisibleOperations } from '../lock/dead-writers.js';
import type { Deadline } from '../lock/deadline.js';
import { conflict, Failure } from '../lock/failure.js';
import { BYTES_PER_COMMAND, chunksBySize } from '../store/bulks.js';
import type { WriteOptions } from '../store/driver.js';
import { collationOfIds } from '../store/indexes.js';
import type { Row } from '../store/place.js';
import { freshRead } from '../store/reader.js';
import {
  DUPLICATE_KEY,
  driverError,
  isNotAllowed,
  isRetryable,
  lacksIndexForMerge,
  mayBeRefusal,
  serverCode,
} from '../store/server-errors.js';
import { decrypts, type Store } from '../store/store.js';
import { type Fields, pick } from '../store/values.js';
import type { Lease } from './lease.js';

const CAUSED_BY = ' :: caused by :: ';
/** How long to wait for an insert that this user may see, but not end. */
const OUTWAIT_MS = 3000;
const POLL_MS = 20;

/** The driver encrypts fields only in a command that names their collection, so such a client sends plain inserts. */
export function canFenceInserts(store: Store): boolean {
  return !decrypts(store);
}

function pipelineFor(lease: Lease, rows: readonly Row[], isCollated: boolean): Fields[] {
  const { nodes, layout, topology } = lease.store;
  const { key, noteId, isOpen } = lease.gate;
  // An aggregation has no operator that raises an error. This conversion fails, and its message has the note's id.
  const fail = { $toInt: { $concat: [noteId, ' ', '$_id'] } };
  // By default a router joins on the shard key too, and then refuses a row that has null there.
  const on = topology === 'sharded cluster' && { on: '_id' };
  return [
    { $match: { _id: layout.exactly(key, isCollated) } },
    { $project: { row: { $cond: [isOpen, { $literal: rows }, fail] } } },
    { $unwind: '$row' },
    { $replaceWith: '$row' },
    { $merge: { into: nodes.collectionName, whenMatched: 'fail', ...on } },
  ];
}

/**
 * A server may insist that `$merge` has the collation of the nodes' `_id` index, and then refuses before it stores anything.
 * The collation is looked up only at that point, as the collection may have been created since the store was opened.
 */
async function merge(lease: Lease, rows: readonly Row[], options: object): Promise<void> {
  const { store } = lease;

  const send = async (collation: mongo.CollationOptions | undefined) => {
    const pipeline = pipelineFor(lease, rows, collation !== undefined);
    await (await store.records.aggregate(pipeline, { ...options, ...(collation && { collation }) } as never)).toArray();
  };
  try {
    await send(store.memory.mergeCollation);
  } catch (error) {
    if (!lacksIndexForMerge(error)) throw error;
    store.memory.mergeCollation = await collationOfIds(store);
    await send(store.memory.mergeCollation);
  }
}

/** The error as `insertOne` would have had it, if it is about a row. The driver would also have sent that again. */
function asInsertError({ store: { driver, client }, gate }: Lease, error: unknown): unknown {
  if (client.options.retryWrites && isRetryable(error)) return new Failure('unanswered', error);
  const { message = '' } = driverError(error);
  if (!mayBeRefusal(error) || !message.includes(CAUSED_BY)) return error;
  if (message.includes(gate.noteId)) return conflict();
  // A duplicate value is the caller's text, and may look like a part of the server's message.
  const start = serverCode(error) === DUPLICATE_KEY ? message.indexOf('E11000') : -1;
  const errmsg = message.slice(start < 0 ? message.lastIndexOf(CAUSED_BY) + CAUSED_BY.length : start);
  const details = pick(error as Fields, ['code', 'keyPattern', 'keyValue', 'errInfo']);
  return new driver.MongoServerError({ index: 0, errmsg, ...details });
}

/** Stores rows for the change whose note the lease has. After an error any of them may be stored, in no order. */
export async function insertFenced(lease: Lease, rows: readonly Row[], given: WriteOptions): Promise<void> {
  const { store, writeOptions } = lease;
  const comment = { treeChange: lease.gate.noteId, ...pick(given, ['comment']) };
  const options = { ...given, ...freshRead(), ...writeOptions, comment, checkKeys: false };
  // The driver would check the keys of the pipeline too.
  for (const row of given.checkKeys ? rows : []) store.driver.BSON.serialize(row, { checkKeys: true });
  for (const some of chunksBySize(store, rows, BYTES_PER_COMMAND)) {
    await lease.check();
    try {
      await merge(lease, some, options);
    } catch (error) {
      throw asInsertError(lease, error);
    }
  }
}

/** Ends a change's inserts that are past their fence and still running, as far as this user may. */
export async function endInserts(store: Store, noteId: string, deadline: Deadline): Promise<void> {
  const unlessNotAllowed = (error: unknown) => (isNotAllowed(error) ? undefined : Promise.reject(error));
  const running = [{ $match: { 'command.comment.treeChange': noteId } }, { $project: { opid: 1 } }];
  for (const startedAt = performance.now(); ; await sleep(POLL_MS)) {
    const operations = await listVisibleOperations<{ opid: unknown }>(store, { allUsers: true }, running).catch(
      unlessNotAllowed,
    );
    if (!operations?.length) return;
    const kill = ({ opid }: { opid: unknown }) => store.client.db('admin').command({ killOp: 1, op: opid });
    const areEnding = await Promise.all(operations.map(kill)).catch(unlessNotAllowed);
    if (!areEnding && performance.now() - startedAt > OUTWAIT_MS) return;
    if (deadline.remainingMs === 0) throw deadline.error();
  }
}
