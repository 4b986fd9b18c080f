/** `insertMany` hands the driver plain rows, so their documents are found again by id, before any post hook runs. */
import type { Schema } from 'mongoose';
import type { Context } from '../changes/context.js';
import { submit, submitOne } from '../changes/submit.js';
import { locate, TreeError, unsupportedWrite } from '../errors.js';
import { withFollowUps } from '../model/context.js';
import { forgetRequest, peekState, showPlace } from '../model/document-state.js';
import { type AnyDocument, type AnyModel, isDocument, postFirst, wrap } from '../model/internals.js';
import { fieldOf, parentIdFrom } from '../model/references.js';
import { settingsOf } from '../model/settings.js';
import { refuseInnerWrite } from '../plan/edit.js';
import type { WriteOptions } from '../store/driver.js';
import { groupBy } from '../store/lists.js';
import type { Row } from '../store/place.js';
import { valueKey } from '../store/values.js';
import { type Failure, Tally } from './bulk-result.js';
import { type Call, contextOf } from './call.js';
import { ownRow } from './inserts.js';

const CALL = Symbol('insertMany');

type Options = WriteOptions & { [CALL]?: InsertMany };
type Inserted = (Row | AnyDocument)[];
type Result = Inserted | { mongoose?: { validationErrors: unknown[] } };

/** One `insertMany`, from the call to its result. */
class InsertMany {
  readonly inserted = new Map<string, Row>();
  skipped: Failure[] = [];
  /** The document that Mongoose made of each row, to tell which row a validation error is about. */
  readonly documents: Map<unknown, AnyDocument | undefined>;
  private readonly settled = new WeakSet<object>();

  constructor(
    readonly input: readonly unknown[],
    readonly followUps: Call['followUps'],
  ) {
    this.documents = new Map(input.map((row) => [row, isDocument(row) ? row : undefined]));
  }

  owns(nodes: Inserted): boolean {
    const key = nodes[0] && valueKey(fieldOf(nodes[0], '_id'));
    return key !== undefined && (this.inserted.has(key) || this.skipped.some(({ op }) => valueKey(op._id) === key));
  }

  /** Shows inserted nodes their places, and takes the others out of the list. */
  settle(nodes: Inserted): void {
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

const running = new Set<InsertMany>();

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
    (self: AnyModel, original: (rows: unknown, options: Options) => Promise<Result>, rows: unknown, options: Options) =>
      withFollowUps(self, async (followUps) => {
        const batch = new InsertMany([rows].flat(), followUps);
        const given = batch.input.filter(isDocument).filter((document) => document.isNew);
        running.add(batch);
        try {
          const result = await original(rows, { ...options, [CALL]: batch });
          if (Array.isArray(result)) batch.settle(result);
          const errors = batch.skipped.map(({ error }) => error);
          if (errors[0] && options?.throwOnValidationError) throw errors[0];
          if (!Array.isArray(result)) result?.mongoose?.validationErrors.push(...errors);
          return result;
        } catch (error) {
          const {
            insertedDocs,
            name,
            errors = {},
          } = error as { insertedDocs?: Inserted; name: string; errors?: object };
          if (Array.isArray(insertedDocs)) batch.settle(insertedDocs);
          const isCause = (row: unknown) =>
            Object.values(batch.documents.get(row)?.errors ?? {}).some((own) => Object.values(errors).includes(own));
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
    const current = generation;
    const operations = current.map(([, row]) => ({ kind: 'insert' as const, rows: [row], options }));
    await submit(context, operations, options, (outcome, at) => {
      const [index, row] = current[at] as [number, Row];
      if ('refusal' in outcome) return void tally.failures.push({ index, op: row, error: outcome.refusal });
      batch.inserted.set(valueKey(row._id), outcome.rows[0] as Row);
      tally.add(outcome.counts, index, row._id);
    });
    // A parent that failed may exist all the same, if a duplicate _id is why.
    generation = current.flatMap(([, row]) => (batch.inserted.has(valueKey(row._id)) ? take(valueKey(row._id)) : []));
  }
  for (const [index, row] of [...waiting.values()].flat()) {
    const parentId = context.store.layout.parentIdOf(row);
    const message = `Node ${row._id} was skipped, because its parent ${parentId} was not inserted.`;
    tally.failures.push({ index, op: row, error: new TreeError('TREE_NODE_NOT_FOUND', message, [parentId]) });
  }
}

export async function insertMany(seamCall: Call, given: Row[], options: Options = {}): Promise<unknown> {
  const { model } = seamCall;
  const batch = options[CALL] ?? new InsertMany([], seamCall.followUps);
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
  const tally = new Tally(model);
  batch.skipped = tally.failures;
  if (options.ordered === false) {
    await insertEach(context, rows, options, batch, tally);
    // A row that the plugin turns down is like one that fails validation. Only the server's refusals make the call fail.
    if (tally.failures.some(({ error }) => !(error instanceof TreeError))) throw tally.error();
  } else if (rows.length > 0) {
    const done = await submitOne(context, { kind: 'insert', rows, options, describe: (index) => `rows[${index}]` });
    for (const [index, row] of done.rows.entries()) {
      batch.inserted.set(valueKey(row._id), row);
      tally.add({ insertedCount: 1 }, index, row._id);
    }
  }
  const insertedIds = Object.fromEntries(tally.insertedIds.map(({ index, _id }) => [index, _id]));
  return { acknowledged: true, insertedCount: tally.counts.insertedCount, insertedIds };
}
