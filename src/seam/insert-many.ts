/** `insertMany` hands the driver plain rows, so their documents are found again by id, before any post hook runs. */
import type { Schema } from 'mongoose';
import { refuseInnerWrite } from '../changes/edit.js';
import { insertRows } from '../changes/insert.js';
import { insertEach, parentsFirst } from '../changes/insert-each.js';
import { locate, TreeError, unsupportedWrite } from '../errors.js';
import { withFollowUps } from '../model/context.js';
import { forgetRequest, peekState, showPlace } from '../model/document-state.js';
import { type AnyDocument, type AnyModel, isDocument, postFirst, wrap } from '../model/internals.js';
import { fieldOf, parentIdFrom } from '../model/references.js';
import { settingsOf } from '../model/settings.js';
import { type Row, valueKey } from '../store/values.js';
import { bulkWriteError, emptyTally, type Failure } from './bulk-result.js';
import { type Call, contextOf } from './call.js';
import { ownRow } from './inserts.js';

const BATCH = Symbol('insertMany');

/** One `insertMany`, from the call to its result. */
class Batch {
  readonly inserted = new Map<string, Row>();
  readonly skipped: Failure[] = [];
  /** The document that Mongoose made of each row, to tell which row a validation error is about. */
  readonly documents: Map<unknown, AnyDocument | undefined>;
  private readonly settled = new WeakSet<object>();

  constructor(
    readonly input: readonly unknown[],
    readonly followUps: Call['followUps'],
  ) {
    this.documents = new Map(input.map((row) => [row, isDocument(row) ? row : undefined]));
  }

  owns(nodes: readonly Row[]): boolean {
    const key = nodes[0] && valueKey(fieldOf(nodes[0], '_id'));
    return key !== undefined && (this.inserted.has(key) || this.skipped.some(({ op }) => valueKey(op._id) === key));
  }

  /** Shows inserted nodes their places, and takes the others out of the list. */
  settle(nodes: Row[]): void {
    let kept = 0;
    for (const node of nodes) {
      const row = this.inserted.get(valueKey(fieldOf(node, '_id')));
      if (row) nodes[kept++] = node;
      if (this.settled.has(node)) continue;
      this.settled.add(node);
      if (!isDocument(node)) {
        Object.assign(node, row);
      } else if (row) {
        forgetRequest(node, undefined);
        showPlace(node, row, true);
      } else {
        node.isNew = true;
      }
    }
    nodes.length = kept;
  }
}

const running = new Set<Batch>();

export function noteConstruction(document: AnyDocument, source: unknown): void {
  for (const { documents } of running) if (documents.has(source)) documents.set(source, document);
}

export function addInsertManyHook(schema: Schema): void {
  postFirst(schema, 'insertMany', (result) => {
    if (!Array.isArray(result)) return;
    for (const batch of running) if (batch.owns(result)) batch.settle(result);
  });
}

export function wrapInsertMany(model: AnyModel): void {
  wrap(
    model,
    'insertMany',
    (self: AnyModel, original: (rows: unknown, options: Row) => Promise<Row>, rows: unknown, options: Row) =>
      withFollowUps(self, async (followUps) => {
        const batch = new Batch([rows].flat(), followUps);
        const given = batch.input.filter(isDocument).filter((document) => document.isNew);
        running.add(batch);
        try {
          const result = await original(rows, { ...options, [BATCH]: batch });
          if (Array.isArray(result)) batch.settle(result);
          const errors = batch.skipped.map(({ error }) => error);
          if (errors[0] && options?.throwOnValidationError) throw errors[0];
          if (!Array.isArray(result)) result?.mongoose?.validationErrors.push(...errors);
          return result;
        } catch (error) {
          const { insertedDocs, name } = error as Row;
          if (Array.isArray(insertedDocs)) batch.settle(insertedDocs);
          const isCause = (row: unknown) =>
            Object.values(batch.documents.get(row)?.errors ?? {}).some((own) =>
              Object.values((error as Row).errors).includes(own),
            );
          const index = name === 'ValidationError' ? batch.input.findIndex(isCause) : -1;
          throw index < 0 ? error : locate(error, `rows[${index}]`);
        } finally {
          running.delete(batch);
          batch.settle(given);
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

export async function insertMany(seamCall: Call, given: Row[], options: Row & { [BATCH]?: Batch } = {}): Promise<Row> {
  const { model } = seamCall;
  const batch = options[BATCH] ?? new Batch([], seamCall.followUps);
  for (const document of batch.documents.values()) {
    const { innerWrite, target } = (document && peekState(document)) ?? {};
    if (innerWrite) refuseInnerWrite(innerWrite);
    if (target)
      throw unsupportedWrite(
        'insertMany() appends in the order given, and cannot follow setPosition(). Use save() or bulkSave().',
      );
  }
  const rows = given.map((row) => {
    if (!options.lean) return ownRow(model, row);
    row._id ??= new model.base.mongo.ObjectId();
    return castLean(model, ownRow(model, row));
  });
  const context = await contextOf({ model, followUps: batch.followUps }, options);
  const tally = emptyTally();
  const indexOf = new Map<Row, number>();
  const settle = (row: Row, error?: unknown, index = indexOf.get(row) as number) => {
    if (error) {
      batch.skipped.push({ index, op: row, error });
      return;
    }
    batch.inserted.set(valueKey(row._id), row);
    tally.insertedIds.push({ index, _id: row._id });
    tally.nInserted++;
  };

  if (options.ordered === false) {
    for (const [index, row] of rows.entries()) indexOf.set(row, index);
    const ordered = parentsFirst(rows, (row) => context.store.layout.parentIdOf(row));
    await insertEach(context, { rows: ordered, options, skipsDescendants: true, settle });
    // A row that the plugin turns down is like one that fails validation. Only the server's refusals make the call fail.
    if (batch.skipped.some(({ error }) => !(error instanceof TreeError)))
      throw bulkWriteError(model, tally, batch.skipped);
  } else {
    await insertRows(context, { rows, options, describe: (index) => `rows[${index}]` });
    for (const [index, row] of rows.entries()) settle(row, undefined, index);
  }
  const insertedIds = Object.fromEntries(tally.insertedIds.map(({ index, _id }) => [index, _id]));
  return { acknowledged: true, insertedCount: tally.nInserted, insertedIds };
}
