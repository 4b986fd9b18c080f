/** The driver's own result and error types, for a bulk write that the plugin sent in parts. */
import type { mongo } from 'mongoose';
import type { Refused } from '../engine/changes/context.js';
import { addCounts, noCounts, type WriteCounts } from '../engine/store/driver.js';
import { driverError, serverCode } from '../engine/store/server-errors.js';
import { type Fields, pick } from '../engine/store/values.js';
import { type AnyModel, driverWriteError, newBulkWriteResult } from './internals/index.js';

export interface BulkItemError extends Refused {
  readonly index: number;
  /** The row or the statement, as the driver reports it. */
  readonly op: Fields;
}

/** Stands in for the driver's class, where that cannot be reached. */
export class WriteError {
  constructor(readonly err: Fields) {}

  get code() {
    return this.err.code;
  }

  get index() {
    return this.err.index;
  }

  get errmsg() {
    return this.err.errmsg;
  }

  get errInfo() {
    return this.err.errInfo;
  }

  getOperation() {
    return this.err.op;
  }

  toJSON() {
    return pick(this.err, ['code', 'index', 'errmsg', 'op']);
  }
}

/** Has an error that is not the driver's tell, as the driver's does, what was written before it. */
export function withReport(error: unknown, { result, writeErrors }: mongo.MongoBulkWriteError): unknown {
  for (const [name, value] of Object.entries({ result, writeErrors })) Reflect.set(Object(error), name, value);
  return error;
}

export class Tally {
  readonly counts = noCounts();
  readonly insertedIds: { index: number; _id: unknown }[] = [];
  readonly failures: BulkItemError[] = [];
  private readonly upserted: { index: number; _id: unknown }[] = [];

  constructor(private readonly model: AnyModel) {}

  /** `_id` is that of the node, for an operation that may have inserted one. */
  add(counts: Partial<WriteCounts>, index = 0, _id?: unknown): void {
    addCounts(this.counts, counts);
    if (counts.insertedCount) this.insertedIds.push({ index, _id });
    if (counts.upsertedCount) this.upserted.push({ index, _id });
  }

  result(writeErrors: object[] = []): mongo.BulkWriteResult {
    const { insertedIds, upserted, counts } = this;
    return newBulkWriteResult(this.model, {
      ok: 1,
      nInserted: counts.insertedCount,
      nUpserted: counts.upsertedCount,
      nMatched: counts.matchedCount,
      nModified: counts.modifiedCount,
      nRemoved: counts.deletedCount,
      insertedIds,
      upserted,
      writeErrors,
      writeConcernErrors: [],
    });
  }

  error(): mongo.MongoBulkWriteError {
    const Class = (driverWriteError(this.model) ?? WriteError) as typeof WriteError;
    const writeErrors = this.failures
      .toSorted((a, b) => a.index - b.index)
      .map(({ index, op, refusal }) => {
        const { code, message, errmsg = message, errInfo } = driverError(refusal);
        return new Class({ index, code, errmsg, errInfo, op });
      });
    const first = writeErrors.find(serverCode) ?? writeErrors[0];
    const summary = { message: `${first?.errmsg}`, code: first?.code as number, writeErrors: writeErrors as never[] };
    return new this.model.base.mongo.MongoBulkWriteError(summary, this.result(writeErrors));
  }
}
