/**
 * A bulk write is a series of writes, as it is on the server: those before a failure stay. Neighbouring plain updates
 * go out as one command, and neighbouring inserts as one change.
 */
import { isAboutTheNodes } from '../changes/change.js';
import type { Edit } from '../changes/edit.js';
import { insertEach } from '../changes/insert-each.js';
import { locate, TreeError, unsupportedWrite } from '../errors.js';
import { withFollowUps } from '../model/context.js';
import { forgetRequest, peekState, showPlace } from '../model/document-state.js';
import {
  type AnyDocument,
  type AnyModel,
  beforeCastingBulk,
  isDocument,
  storedValue,
  toRow,
  wrap,
} from '../model/internals.js';
import { settingsOf } from '../model/settings.js';
import { translateFilter, translateUpdate } from '../model/translate.js';
import { isPlainObject, omit, type Row, valueKey } from '../store/values.js';
import { bulkWriteError, bulkWriteResult, emptyTally, type Failure } from './bulk-result.js';
import { type Call, contextOf, sendRaw, unlockedOptions } from './call.js';
import { applyDelete, type DeleteMethod } from './deletes.js';
import { insertOne, ownRow } from './inserts.js';
import { applyEdit, readEdit, type UpdateMethod } from './updates.js';

const BULK = Symbol('bulkWrite');

interface Bulk {
  readonly followUps: Call['followUps'];
  /** The documents of a `bulkSave`, by id. */
  readonly saving?: Map<string, AnyDocument>;
  refusal?: TreeError;
}

interface Operation {
  readonly index: number;
  readonly name: string;
  readonly body: Row;
  /** Operations of one kind other than `alone` can be sent together. */
  readonly kind: 'plain' | 'append' | 'alone';
  readonly document?: AnyDocument;
  readonly edit?: Edit;
  readonly row?: Row;
}

type BulkMethod = (items: Row[], options: Row) => Promise<Row>;

export function wrapBulkCalls(model: AnyModel): void {
  const settings = settingsOf(model);
  const translated = (operation: Row): Row => {
    const [name, body] = Object.entries(operation ?? {})[0] ?? [];
    if (!name || !isPlainObject(body) || name === 'insertOne') return operation;
    const update = body.update && { update: translateUpdate(settings, body.update) };
    return { [name]: { ...body, filter: translateFilter(settings, body.filter), ...update } };
  };
  const run = (self: AnyModel, saving: Bulk['saving'], send: (bulk: Bulk) => Promise<Row>) =>
    withFollowUps(self, async (followUps) => {
      const bulk: Bulk = { followUps, saving };
      // Mongoose marks what was saved only on the driver's kind of error, so the plugin's own replaces it afterwards.
      return send(bulk).catch((error) => {
        throw bulk.refusal
          ? Object.assign(bulk.refusal, { result: error.result, writeErrors: error.writeErrors })
          : error;
      });
    });

  wrap(
    model,
    'bulkWrite',
    (self: AnyModel, original: BulkMethod, operations: Row[], options: Row & { [BULK]?: Bulk }) => {
      if (options?.[BULK] || !Array.isArray(operations)) return original(operations, options);
      return run(self, undefined, (bulk) => original(operations.map(translated), { ...options, [BULK]: bulk }));
    },
  );
  // Once more, for what the application's hooks have added.
  beforeCastingBulk(model, (operations, options: { [BULK]?: Bulk }) => {
    if (!options[BULK]?.saving) Object.assign(operations, operations.map(translated));
  });
  wrap(model, 'bulkSave', (self: AnyModel, original: BulkMethod, documents: Row[], options: Row) => {
    const saving = new Map(
      [documents]
        .flat()
        .filter(isDocument)
        .map((document) => [valueKey(storedValue(document, '_id')), document]),
    );
    return run(self, saving, (bulk) => original(documents, { ...options, [BULK]: bulk }));
  });
}

/** Throws for an operation that cannot be kept right, which happens before anything is written. */
function classify(model: AnyModel, operation: Row, index: number, saving: Bulk['saving']): Operation {
  const [name, body] = Object.entries(operation)[0] as [string, Row];
  if (name === 'insertOne') {
    const document = isDocument(body.document) ? body.document : undefined;
    const row = ownRow(model, document ? toRow(document) : body.document, document);
    return { index, name, body, document, row, kind: document && peekState(document)?.target ? 'alone' : 'append' };
  }
  if (name === 'deleteOne' || name === 'deleteMany') return { index, name, body, kind: 'alone' };
  if (!['updateOne', 'updateMany', 'replaceOne'].includes(name))
    throw unsupportedWrite(`bulkWrite() has no operation "${name}".`);
  const edit = readEdit(model, name as UpdateMethod, body.update ?? body.replacement);
  const document = saving?.get(valueKey(body.filter._id));
  return { index, name, body, document, edit, kind: edit.isStructural || body.upsert ? 'alone' : 'plain' };
}

class BulkRun {
  readonly tally = emptyTally();
  readonly failures: Failure[] = [];

  constructor(
    private readonly call: Call,
    private readonly options: Row,
  ) {}

  private count({ matchedCount = 0, modifiedCount = 0, deletedCount = 0 }: Row): void {
    this.tally.nMatched += matchedCount;
    this.tally.nModified += modifiedCount;
    this.tally.nRemoved += deletedCount;
  }

  private inserted({ index, row }: Operation): void {
    this.tally.nInserted++;
    this.tally.insertedIds.push({ index, _id: row?._id });
  }

  fail({ index, row, body, edit }: Operation, error: unknown): void {
    this.failures.push({ index, op: row ?? { q: body.filter, u: edit?.update }, error });
  }

  /** A server error ends the caller's transaction, so nothing can follow it there. */
  private canGoOnAfter(error: unknown): boolean {
    return isAboutTheNodes(error) && (error instanceof TreeError || !this.options.session?.inTransaction());
  }

  async plain(operations: readonly Operation[]): Promise<void> {
    try {
      this.count(
        await sendRaw(this.call, 'bulkWrite', operations.map(asSent), unlockedOptions(this.call, this.options)),
      );
    } catch (error) {
      if (!this.canGoOnAfter(error)) throw error;
      const { result, writeErrors = [] } = error as Row;
      if (writeErrors.length === 0) throw error;
      this.count(result);
      for (const refused of writeErrors) this.fail(operations[refused.index] as Operation, refused);
    }
  }

  async append(operations: readonly Operation[]): Promise<void> {
    const byRow = new Map(operations.map((operation) => [operation.row as Row, operation]));
    const settle = (row: Row, error?: unknown) => {
      const operation = byRow.get(row) as Operation;
      if (error) return void this.fail(operation, error);
      this.inserted(operation);
      if (!operation.document) return;
      forgetRequest(operation.document, undefined);
      showPlace(operation.document, row, true);
    };
    const { options } = this;
    await insertEach(await contextOf(this.call, options), {
      rows: [...byRow.keys()],
      options,
      stopAtFailure: options.ordered !== false,
      settle,
    });
  }

  async alone(operations: readonly Operation[]): Promise<void> {
    const operation = operations[0] as Operation;
    const { index, name, body, document, edit, row } = operation;
    const call = { ...this.call, document, isSave: true };
    const options = { ...omit(this.options, 'ordered'), ...omit(body, 'filter', 'update', 'replacement', 'document') };
    try {
      if (row) {
        await insertOne(call, row, options);
        return this.inserted(operation);
      }
      const result = await (edit
        ? applyEdit(call, name as UpdateMethod, body.filter, edit, options)
        : applyDelete(call, name as DeleteMethod, body.filter, options));
      this.count(result);
      if (result.upsertedCount > 0) this.tally.nUpserted = this.tally.upserted.push({ index, _id: result.upsertedId });
    } catch (error) {
      if (!this.canGoOnAfter(error)) throw error;
      this.fail(operation, error);
    }
  }
}

function asSent({ name, body, edit }: Operation): Row {
  return { [name]: { ...body, update: edit?.update } };
}

export async function bulkWrite(seamCall: Call, given: Row[], options: Row & { [BULK]?: Bulk } = {}): Promise<Row> {
  const { model } = seamCall;
  const bulk: Bulk = options[BULK] ?? { followUps: seamCall.followUps };
  const call = { model, followUps: bulk.followUps };
  const operations = given.map((operation, index) => classify(model, operation, index, bulk.saving));
  if (operations.every(({ kind }) => kind === 'plain'))
    return sendRaw(call, 'bulkWrite', operations.map(asSent), unlockedOptions(call, options));

  const groups: Operation[][] = [];
  for (const operation of operations) {
    const last = groups.at(-1);
    if (operation.kind !== 'alone' && last?.[0]?.kind === operation.kind) last.push(operation);
    else groups.push([operation]);
  }
  const run = new BulkRun(call, options);
  for (const group of groups) {
    if (run.failures.length > 0 && options.ordered !== false) break;
    await run[(group[0] as Operation).kind](group);
  }
  const [first] = run.failures;
  if (!first) return bulkWriteResult(model, run.tally);
  if (first.error instanceof TreeError) {
    bulk.refusal = locate(first.error, `operations[${first.index}]`);
    // Mongoose 8 takes every document without an error of its own for saved.
    const untried = bulk.saving && options.ordered !== false ? operations.slice(first.index + 1) : [];
    for (const operation of untried) run.fail(operation, first.error);
  }
  throw bulkWriteError(model, run.tally, run.failures);
}
