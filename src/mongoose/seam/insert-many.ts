/** `insertMany`: what the call was given, and its rows as one operation. */

import type { Schema } from 'mongoose';
import type { Context } from '../../engine/changes/context.js';
import { submit, submitOne } from '../../engine/changes/submit.js';
import { failureOf } from '../../engine/lock/failure.js';
import { refuseInnerWrite } from '../../engine/plan/edit.js';
import type { WriteOptions } from '../../engine/store/driver.js';
import { groupBy } from '../../engine/store/lists.js';
import type { Row } from '../../engine/store/place.js';
import { driverError } from '../../engine/store/server-errors.js';
import { asSent, isPlainObject, valueKey } from '../../engine/store/values.js';
import { locate, TreeError, unsupportedWrite } from '../../errors.js';
import { assignedParentOf, followAssignedParent } from '../assignment.js';
import { type BulkItemError, Tally, withReport } from '../bulk-result.js';
import { withFollowUps } from '../context.js';
import { forgetRequest, peekState, showPlace } from '../document-state.js';
import { type AnyDocument, type AnyModel, isDocument, isNew, markNew, postFirst, wrap } from '../internals/index.js';
import { fieldOf, isNode, parentIdFrom } from '../references.js';
import { settingsOf } from '../settings.js';
import { type Call, contextOf } from './call.js';
import { assertInsertable, ownRow } from './single-writes.js';

// `insertMany` hands the driver plain rows, so their documents are found again by id, before any post hook runs.

const CALL = Symbol('insertMany');

export type Options = WriteOptions & { [CALL]?: InsertMany };
export type Inserted = (Row | AnyDocument)[];
type Result = Inserted | { mongoose?: { validationErrors: unknown[] } };

/** One `insertMany`, from the call to its result. */
class InsertMany {
  readonly inserted = new Map<string, Row>();
  /** The ids of the rows that have reached the collection. */
  readonly tried = new Set<string>();
  /** By id, what keeps a row of an unordered call from being tried. */
  readonly refusals = new Map<string, unknown>();
  readonly skipped: BulkItemError[] = [];
  /** The document that Mongoose made of each row, to tell which row a validation error is about. */
  readonly documents: Map<unknown, AnyDocument | undefined>;
  private readonly shown = new WeakSet<object>();

  constructor(
    readonly input: readonly unknown[],
    readonly followUps: Call['followUps'],
  ) {
    this.documents = new Map(input.map((row) => [row, isDocument(row) ? row : undefined]));
  }

  owns(nodes: Inserted): boolean {
    return this.hasTried(nodes[0]);
  }

  private hasTried(node: unknown): boolean {
    return isNode(node) && this.tried.has(valueKey(fieldOf(node, '_id')));
  }

  /** Shows inserted nodes their places, and takes failed ones out of the list. An application's static may list anything. */
  showResults(nodes: Inserted): void {
    let kept = 0;
    for (const node of nodes) {
      const isTried = this.hasTried(node);
      const row = isTried ? this.inserted.get(valueKey(fieldOf(node, '_id'))) : undefined;
      if (row || !isTried) nodes[kept++] = node;
      if (!isTried || this.shown.has(node)) continue;
      this.shown.add(node);
      if (!isDocument(node)) {
        Object.assign(node, row);
      } else if (row) {
        forgetRequest(node, undefined);
        showPlace(node, row, true);
      } else {
        markNew(node);
      }
    }
    nodes.length = kept;
  }
}

const running = new Set<InsertMany>();

/** For a call that did not come through the wrapper. Only the post hook, which is next, sees its documents. */
function awaitPostHook(batch: InsertMany): void {
  running.add(batch);
  setImmediate(() => running.delete(batch));
}

export function noteConstruction(document: AnyDocument, source: unknown): void {
  for (const { documents } of running) if (documents.has(source)) documents.set(source, document);
}

export function addInsertManyHook(schema: Schema): void {
  postFirst(schema, 'insertMany', (result) => {
    if (!Array.isArray(result)) return;
    for (const batch of running) if (batch.owns(result)) batch.showResults(result);
  });
}

export function wrapInsertMany(model: AnyModel): void {
  wrap(
    model,
    'insertMany',
    (
      self: AnyModel,
      original: (rows: unknown, options: Options, ...rest: unknown[]) => Promise<Result>,
      rows: unknown,
      options: Options,
      ...rest: unknown[]
    ) =>
      withFollowUps(self, async (followUps) => {
        const batch = new InsertMany([rows].flat(), followUps);
        const given = batch.input.filter(isDocument).filter(isNew);
        running.add(batch);
        try {
          const marked =
            options == null || isPlainObject(options) ? { ...(options as Options), [CALL]: batch } : options;
          const result = await original(rows, marked, ...rest);
          if (Array.isArray(result)) batch.showResults(result);
          const errors = batch.skipped.map(({ refusal }) => refusal);
          if (errors[0] && options?.throwOnValidationError) throw errors[0];
          if (!Array.isArray(result)) result?.mongoose?.validationErrors.push(...errors);
          return result;
        } catch (error) {
          const { name, errors = {} } = error as { name: string; errors?: object };
          const isCause = (row: unknown) =>
            Object.values(batch.documents.get(row)?.errors ?? {}).some((own) => Object.values(errors).includes(own));
          const index = name === 'ValidationError' ? batch.input.findIndex(isCause) : -1;
          throw index < 0 ? error : locate(error, `rows[${index}]`);
        } finally {
          running.delete(batch);
          batch.showResults(given);
        }
      }),
  );
}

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
