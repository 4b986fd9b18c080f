/** Sends statements under a lease, so that those of a former holder do no harm. */

import { setTimeout as sleep } from 'node:timers/promises';
import type { mongo } from 'mongoose';
import { listVisibleOperations } from '../lock/dead-writers.js';
import { conflict, Failure } from '../lock/failure.js';
import type { Deadline } from '../lock/waiting.js';
import { type Step, stepsOf } from '../plan/steps.js';
import { BYTES_PER_COMMAND, chunksBySize } from '../store/command-size.js';
import type { Filter, Statement, StatementBody, WriteOptions } from '../store/driver.js';
import { collationOfIds } from '../store/indexes.js';
import { chunks, runsOf } from '../store/lists.js';
import { type Row, STAMP } from '../store/place.js';
import { freshRead, IDS_PER_QUERY } from '../store/reader.js';
import {
  DUPLICATE_KEY,
  driverError,
  FAILED_VALIDATION,
  isFromMigration,
  isNotAllowed,
  isRefusal,
  isRetryable,
  lacksIndexForMerge,
  mayBeRefusal,
  serverCode,
  unlessNotAllowed,
} from '../store/server-errors.js';
import { decrypts, type Store } from '../store/store.js';
import { type Fields, pick } from '../store/values.js';
import { olderThan } from '../write/stamps.js';
import { deletion, Sender } from '../write/steps.js';
import type { Lease } from './lease.js';

// The fence for inserts. A new row has no stamp that could turn a late command away. So under a lease it is stored by an
// aggregation that starts at the tree's record, fails unless the sender still has the lease, and ends in `$merge`.

const CAUSED_BY = ' :: caused by :: ';
/** How long to wait for an insert that this user may see, but not end. */
const OUTWAIT_MS = 3000;
const POLL_MS = 20;

/** The driver encrypts fields only in a command that names their collection, so such a client sends plain inserts. */
export function canFenceInserts(store: Store): boolean {
  return !decrypts(store);
}

function pipelineFor(lease: Lease, rows: readonly Row[], into: string, isCollated: boolean): Fields[] {
  const { layout, topology } = lease.store;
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
    { $merge: { into, whenMatched: 'fail', ...on } },
  ];
}

/**
 * A server may insist that `$merge` has the collation of the nodes' `_id` index, and then refuses before it stores anything.
 * The collation is looked up only at that point, as the collection may have been created since the store was opened.
 */
async function merge(lease: Lease, rows: readonly Row[], into: string, options: object): Promise<void> {
  const { store } = lease;

  const send = async (collation: mongo.CollationOptions | undefined) => {
    const pipeline = pipelineFor(lease, rows, into, collation !== undefined);
    await (await store.records.aggregate(pipeline, { ...options, ...(collation && { collation }) } as never)).toArray();
  };
  if (into !== store.nodes.collectionName) return send(undefined);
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
export async function insertFenced(
  lease: Lease,
  rows: readonly Row[],
  given: WriteOptions,
  into = lease.store.nodes.collectionName,
): Promise<void> {
  const { store, writeOptions } = lease;
  const comment = { treeChange: lease.gate.noteId, ...pick(given, ['comment']) };
  const options = { ...given, ...freshRead(), ...writeOptions, comment, checkKeys: false };
  // The driver would check the keys of the pipeline too.
  for (const row of given.checkKeys ? rows : []) store.driver.BSON.serialize(row, { checkKeys: true });
  for (const some of chunksBySize(store, rows, BYTES_PER_COMMAND)) {
    await lease.check();
    try {
      await merge(lease, some, into, options);
    } catch (error) {
      throw asInsertError(lease, error);
    }
  }
}

/** Ends a change's inserts that are past their fence and still running, as far as this user may. */
export async function endInserts(store: Store, noteId: string, deadline: Deadline): Promise<void> {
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

const bodyOfMany = (statement?: Statement) => statement?.updateMany ?? statement?.deleteMany;

/** Sends statements without a transaction: inserts through their fence, and writes of many rows until they are whole. */
export class LeaseSender extends Sender<Lease> {
  override fence(stamp: number): Filter {
    return olderThan(stamp);
  }

  protected override async sendNow(statements: readonly Statement[]): Promise<void> {
    const isSharded = this.lock.store.topology === 'sharded cluster';
    const goesAlone = (statement?: Statement) => isSharded && bodyOfMany(statement) !== undefined;
    const belongs = ([first]: readonly Statement[], next: Statement) =>
      !first?.insertOne === !next.insertOne && !goesAlone(first) && !goesAlone(next);
    for (const run of runsOf(statements, belongs)) {
      const rows = run.flatMap<Row>(({ insertOne }) => insertOne?.document ?? []);
      if (rows.length > 0 && canFenceInserts(this.lock.store))
        await insertFenced(this.lock, rows, { bypassDocumentValidation: this.bypassesValidation });
      else if (goesAlone(run[0])) await this.sendUntilDone(run, bodyOfMany(run[0]) as StatementBody);
      else await super.sendNow(run);
    }
  }

  /**
   * On a cluster, a write of many rows misses those whose chunk migrates meanwhile, or is cut short. Each such statement
   * takes its rows out of its own filter, so it is sent until a read, which misses none, finds no more.
   */
  private async sendUntilDone(statement: readonly Statement[], { filter, collation }: StatementBody): Promise<void> {
    do {
      await super.sendNow(statement).catch((error) => (isFromMigration(error) ? undefined : Promise.reject(error)));
    } while ((await this.reader.rows(filter, { limit: 1, collation })).length > 0);
  }
}

/**
 * Runs `work`, and once more with `bypassDocumentValidation` if the collection's validator refuses it. Returns false if
 * the server refuses it for good. Any other error is thrown, so that the note stays.
 */
export async function tryPastValidator(lease: Lease, work: (sender: LeaseSender) => Promise<void>): Promise<boolean> {
  for (const bypassesValidation of [false, true]) {
    try {
      await work(new LeaseSender(lease, bypassesValidation));
      return true;
    } catch (error) {
      if (!isRefusal(error) && !(bypassesValidation && isNotAllowed(error))) throw error;
      if (serverCode(error) !== FAILED_VALIDATION) break;
    }
  }
  return false;
}

// The fence for updates and deletes: a node that has a later stamp is out of the reach of a change's commands.

/** Some rows, by a filter and the collation that its index has. */
export type Rows = Pick<StatementBody, 'filter' | 'collation'>;

export function withIds(ids: readonly unknown[]): Rows[] {
  return [...chunks(ids, IDS_PER_QUERY)].map((some) => ({ filter: { _id: { $in: some } } }));
}

/** Every stored row that the change's own writes or steps can match. */
export function reachOf(store: Store, steps: readonly Step[]): Rows[] {
  return [
    ...withIds([...stepsOf(steps, 'image'), ...stepsOf(steps, 'count')].map(({ id }) => id)),
    ...stepsOf(steps, 'remove').map((step) => deletion(store, step, {}).deleteMany),
    ...stepsOf(steps, 'relocate').map(({ span }) => ({ filter: store.layout.inSpan(span), ...store.collation })),
  ];
}

/** Gives those of the rows a stamp that meet the condition, which the stamp must end. Says whether the server took it. */
export function restamp(lease: Lease, rows: readonly Rows[], condition: Filter, stamp: number): Promise<boolean> {
  // The same as a path in `$set`, but it also works where a tree that is not built has null for `treeInfo`.
  const update = [{ $set: { [STAMP]: stamp } }];
  const statements = rows.map(({ filter, ...options }) => ({
    updateMany: { filter: { ...filter, ...condition }, update, ...options },
  }));
  return tryPastValidator(lease, (sender) => sender.send(statements));
}
