import type { Context } from '../changes/context.js';
import { submit, submitOne } from '../changes/submit.js';
import { TreeError, unsupportedWrite } from '../errors.js';
import { failureOf } from '../lock/failure.js';
import { assignedParentOf, followAssignedParent } from '../model/assignment.js';
import { Tally, withReport } from '../model/bulk-result.js';
import { peekState } from '../model/document-state.js';
import type { AnyModel } from '../model/internals/index.js';
import { fieldOf, parentIdFrom } from '../model/references.js';
import { settingsOf } from '../model/settings.js';
import { refuseInnerWrite } from '../plan/edit.js';
import { groupBy } from '../store/lists.js';
import type { Row } from '../store/place.js';
import { driverError } from '../store/server-errors.js';
import { asSent, valueKey } from '../store/values.js';
import { type Call, contextOf } from './call.js';
import { awaitPostHook, CALL, type Inserted, InsertMany, type Options } from './insert-many-call.js';
import { assertInsertable, ownRow } from './inserts.js';

/** With `lean`, Mongoose casts nothing, so `parent` and dotted paths arrive as they were written. */
function castLean(model: AnyModel, row: Row): Row {
  for (const path of Object.keys(row)) if (path.startsWith('treeInfo.')) refuseInnerWrite(path);
  const { parentField } = settingsOf(model);
  const parent = row[parentField] ?? row.parent;
  delete row.parent;
  return Object.assign(row, { [parentField]: parentIdFrom(model, parent) });
}

/** Inserts the rows that can be, a generation at a time, so that those below a failed one can be left out. */
async function insertEach(context: Context, rows: readonly Row[], options: Options, batch: InsertMany, tally: Tally) {
  const parentKey = (row: Row) => valueKey(context.store.layout.parentIdOf(row));
  const ids = new Set(rows.map((row) => valueKey(row._id)));
  const waiting = groupBy(rows.entries(), ([, row]) => (ids.has(parentKey(row)) ? parentKey(row) : ''));
  const take = (key: string) => {
    const children = waiting.get(key) ?? [];
    waiting.delete(key);
    return children;
  };

  for (let generation = take(''); generation.length > 0; ) {
    const current = generation.filter(([index, op]) => {
      const refusal = batch.refusals.get(valueKey(op._id));
      if (refusal) tally.failures.push({ index, op, refusal });
      return !refusal;
    });
    const operations = current.map(([, row]) => ({ kind: 'insert' as const, rows: [row], options }));
    await submit(context, operations, options, (outcome, at) => {
      const [index, row] = current[at] as [number, Row];
      if ('refusal' in outcome) return void tally.failures.push({ index, op: row, ...outcome });
      batch.inserted.set(valueKey(row._id), outcome.rows[0] as Row);
      tally.add(outcome.counts, index, row._id);
    });
    // A parent that failed may exist all the same, if a duplicate _id is why.
    generation = current.flatMap(([, row]) => (batch.inserted.has(valueKey(row._id)) ? take(valueKey(row._id)) : []));
  }
  for (const [index, row] of [...waiting.values()].flat()) {
    const parentId = context.store.layout.parentIdOf(row);
    const message = `Node ${row._id} was skipped, because its parent ${parentId} was not inserted.`;
    tally.failures.push({ index, op: row, refusal: new TreeError('TREE_NODE_NOT_FOUND', message, [parentId]) });
  }
}

/** The server counts the rows ahead of the one that it refused, but the plugin has taken them back. */
function withNothingInserted(model: AnyModel, error: unknown, rows: readonly Row[]): unknown {
  const { writeErrors } = driverError(error);
  if (!writeErrors?.length) return error;
  for (const { err } of writeErrors) {
    // Rows are sent parents first, and in several commands.
    const key = valueKey(Object(err).op?._id);
    const index = rows.findLastIndex((row) => valueKey(row._id) === key);
    if (index >= 0) err.index = index;
  }
  return Object.assign(error as object, { result: new Tally(model).result(writeErrors) });
}

/** Mongoose adds the rows that it takes for inserted to the error, and hands that straight to error middleware. */
function showingInsertedDocs(error: unknown, batch: InsertMany): unknown {
  if (!(error instanceof Error)) return error;
  return Object.defineProperty(error, 'insertedDocs', {
    configurable: true,
    set(value: Inserted) {
      batch.showResults(value);
      Object.defineProperty(error, 'insertedDocs', { value, enumerable: true, writable: true });
    },
  });
}

export async function insertMany({ model, followUps }: Call, given: Row[], options: Options = {}): Promise<unknown> {
  const batch = options[CALL] ?? new InsertMany([], followUps);
  try {
    return await insertRows(model, given, options, batch);
  } catch (error) {
    throw showingInsertedDocs(error, batch);
  } finally {
    // An application's static has called Mongoose's own with other options.
    if (!options[CALL]) awaitPostHook(batch);
  }
}

/** The plugin's copies of the rows, with what their documents ask for. */
function ownRows(model: AnyModel, given: Row[], options: Options, batch: InsertMany): Row[] {
  const lateParentIds = new Map<string, unknown>();
  for (const document of batch.documents.values()) {
    if (!document) continue;
    assertInsertable(document);
    if (peekState(document)?.target)
      throw unsupportedWrite(
        'insertMany() appends in the order given, and cannot follow setPosition(). Use save() or bulkSave().',
      );
    try {
      const parentId = followAssignedParent(document);
      if (parentId !== undefined) lateParentIds.set(valueKey(fieldOf(document, '_id')), parentId);
    } catch (refusal) {
      if (options.ordered !== false) throw refusal;
      batch.refusals.set(valueKey(fieldOf(document, '_id')), refusal);
    }
  }
  return given.map((each) => {
    if (options.lean) each._id ??= new model.base.mongo.ObjectId();
    const row = options.lean ? castLean(model, ownRow(model, asSent(each))) : ownRow(model, each);
    const parentId = lateParentIds.size > 0 ? lateParentIds.get(valueKey(row._id)) : undefined;
    return parentId === undefined ? row : { ...row, [settingsOf(model).parentField]: parentId };
  });
}

async function insertRows(model: AnyModel, given: Row[], options: Options, batch: InsertMany): Promise<unknown> {
  const rows = ownRows(model, given, options, batch);
  const parents = [...batch.documents].flatMap(([row, document]) =>
    document ? assignedParentOf(document) : [Object(row).parent, Object(row)[settingsOf(model).parentField]],
  );
  const context = await contextOf({ model, parents, followUps: batch.followUps }, options);
  const tally = new Tally(model);
  for (const row of rows) batch.tried.add(valueKey(row._id));
  if (options.ordered === false) {
    await insertEach(context, rows, options, batch, tally).catch((error) => {
      const { kind, cause: refusal } = failureOf(error);
      if (kind !== 'time up') throw refusal;
      const reached = new Set([...tally.insertedIds, ...tally.failures].map(({ index }) => index));
      for (const [index, op] of rows.entries()) if (!reached.has(index)) tally.failures.push({ index, op, refusal });
      throw withReport(refusal, tally.error());
    });
    for (const failure of tally.failures) batch.skipped.push(failure);
    // A row that the plugin turns down is like one that fails validation. Any other refusal makes the call fail.
    const failure = tally.failures.find(({ refusal, isVeto }) => isVeto || !(refusal instanceof TreeError));
    if (failure) throw failure.isVeto ? withReport(failure.refusal, tally.error()) : tally.error();
  } else if (rows.length > 0) {
    const done = await submitOne(context, {
      kind: 'insert',
      rows,
      options,
      describe: (index) => `rows[${index}]`,
    }).catch((error) => {
      throw withNothingInserted(model, error, rows);
    });
    for (const [index, row] of done.rows.entries()) {
      batch.inserted.set(valueKey(row._id), row);
      tally.add({ insertedCount: 1 }, index, row._id);
    }
  }
  const insertedIds = Object.fromEntries(tally.insertedIds.map(({ index, _id }) => [index, _id]));
  return { acknowledged: true, insertedCount: tally.counts.insertedCount, insertedIds };
}
