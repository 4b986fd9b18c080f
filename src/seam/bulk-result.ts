/** The driver's own result and error types, for a bulk write that the plugin sent in parts. */
import type { mongo } from 'mongoose';
import { serverCode } from '../errors.js';
import { type AnyModel, newBulkWriteResult } from '../model/internals.js';
import type { Row } from '../store/values.js';

export interface Failure {
  readonly index: number;
  /** The row or the statement, as the driver reports it. */
  readonly op: Row;
  readonly error: unknown;
}

export type Tally = ReturnType<typeof emptyTally>;

export function emptyTally() {
  const [insertedIds, upserted]: [{ index: number; _id: unknown }[], { index: number; _id: unknown }[]] = [[], []];
  return { ok: 1, nInserted: 0, nUpserted: 0, nMatched: 0, nModified: 0, nRemoved: 0, insertedIds, upserted };
}

export function bulkWriteResult(model: AnyModel, tally: Tally, writeErrors: Row[] = []): mongo.BulkWriteResult {
  return newBulkWriteResult(model, { ...tally, writeErrors, writeConcernErrors: [] });
}

export function bulkWriteError(model: AnyModel, tally: Tally, failures: readonly Failure[]): mongo.MongoBulkWriteError {
  const writeErrors = failures
    .toSorted((a, b) => a.index - b.index)
    .map(({ index, op, error }) => {
      const { code, message, errmsg = message, errInfo } = error as Row;
      const err = { index, code, errmsg, errInfo, op };
      // Mongoose renumbers `err.index`, and the driver's type shows that as `index`.
      return Object.defineProperty({ code, errmsg, errInfo, err, getOperation: () => op }, 'index', {
        enumerable: true,
        get: () => err.index,
        set() {},
      });
    });
  const first = writeErrors.find(serverCode) ?? writeErrors[0];
  const summary = { message: first?.errmsg, code: first?.code, writeErrors: writeErrors as never[] };
  return new model.base.mongo.MongoBulkWriteError(summary, bulkWriteResult(model, tally, writeErrors));
}
