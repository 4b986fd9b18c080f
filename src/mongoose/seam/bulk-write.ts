/** A bulk write is a series of writes, as it is on the server: those before a failure stay. */

import type { Context, Outcome, Refused } from '../../engine/changes/context.js';
import { submit } from '../../engine/changes/submit.js';
import { failureOf } from '../../engine/lock/failure.js';
import { type Edit, isRecorded } from '../../engine/plan/edit.js';
import { canShare } from '../../engine/plan/needs.js';
import type { Operation } from '../../engine/plan/operations.js';
import type { Statement, StatementBody, Update, WriteCounts, WriteOptions } from '../../engine/store/driver.js';
import { runsOf } from '../../engine/store/lists.js';
import type { Row } from '../../engine/store/place.js';
import { driverError, isWriteError } from '../../engine/store/server-errors.js';
import { omit, valueKey } from '../../engine/store/values.js';
import { locate, TreeError, unsupportedWrite } from '../../errors.js';
import { assignedParentOf } from '../assignment.js';
import { Tally } from '../bulk-result.js';
import { type AnyDocument, type AnyModel, isDocument, toRow } from '../internals/index.js';
import { layoutOf } from '../open.js';
import { BULK, type Bulk, type BulkOptions } from './bulk-calls.js';
import { type Call, contextOf, sendPlain } from './call.js';
import {
  assertUpsertable,
  type DeleteMethod,
  deleteOperation,
  insertOperation,
  ownRow,
  showSaved,
} from './single-writes.js';
import { readEdit, showUpdated, type UpdateMethod, updateOperation } from './updates.js';

/** Up to this many plain updates in a row cost less inside the batch around them than in a command of their own. */
const FEW_PLAIN = 50;

/** The driver takes all but the first of these only from each statement. */
const NOT_FOR_STATEMENTS = ['ordered', 'upsert', 'hint', 'sort', 'collation', 'arrayFilters'];

interface Entry {
  readonly index: number;
  readonly name: string;
  readonly body: StatementBody;
  readonly call: Call;
  readonly edit?: Edit;
  readonly row?: Row;
  /** It names neither the parent, nor the scope, nor a field of the history, and cannot insert. */
  readonly isPlain?: boolean;
}

/** Throws for a statement that cannot be kept right, which happens before anything is written. */
function readEntry(model: AnyModel, { followUps, saving }: Bulk, statement: Statement, index: number): Entry {
  const [name, body] = Object.entries(statement)[0] as [string, StatementBody];
  const entry = (document?: AnyDocument, more?: Partial<Entry>): Entry => ({
    index,
    name,
    body,
    call: { model, followUps, document, isSave: true },
    ...more,
  });
  if (name === 'insertOne') {
    const document = isDocument(body.document) ? body.document : undefined;
    return entry(document, { row: ownRow(model, document ? toRow(document) : (body.document as Row), document) });
  }
  if (name === 'deleteOne' || name === 'deleteMany') return entry();
  if (!['updateOne', 'updateMany', 'replaceOne'].includes(name))
    throw unsupportedWrite(`bulkWrite() has no operation "${name}".`);
  const edit = readEdit(model, name as UpdateMethod, (body.update ?? body.replacement) as Update);
  if (body.upsert) assertUpsertable(body.filter, edit);
  const isPlain = !edit.isStructural && !body.upsert && !isRecorded(layoutOf(model), edit);
  return entry(saving?.get(valueKey(body.filter._id)), { edit, isPlain });
}

const statementOf = ({ name, body, edit }: Entry): Statement => ({ [name]: { ...body, update: edit?.update } });

class BulkRun extends Tally {
  /** How many of the entries have been carried out or refused. */
  reached = 0;
  /** A server's error ends the caller's transaction, so nothing can follow it there. */
  hasEndedTransaction = false;

  constructor(
    private readonly call: Call,
    private readonly context: Context,
    private readonly options: WriteOptions,
  ) {
    super(call.model);
  }

  fail({ index, row, body, edit }: Entry, refused: Refused): void {
    this.failures.push({ index, op: row ?? { q: body.filter, u: edit?.update }, ...refused });
  }

  private operationOf({ name, body, call, edit, row }: Entry): Operation {
    const options = {
      ...omit(this.options, ...NOT_FOR_STATEMENTS),
      ...omit(body, 'filter', 'update', 'replacement', 'document'),
    };
    if (row) return insertOperation(call, row, options, this.context.session);
    if (!edit) return deleteOperation(call, name as DeleteMethod, body.filter, options);
    return updateOperation(call, this.context, {
      method: name as UpdateMethod,
      filter: body.filter,
      edit,
      options,
      bulk: this,
    });
  }

  async run(entries: readonly Entry[]): Promise<void> {
    const operations = entries.map((entry) => this.operationOf(entry));
    const fitsBatch = ({ index, edit }: Entry) =>
      edit?.paths.every((path) => path in edit.values) &&
      canShare(this.context.store.layout, operations[index] as Operation);
    const parts = runsOf(entries, ([first], entry) => !first?.isPlain === !entry.isPlain).map((part) => ({
      part,
      needsNoLock: part[0]?.isPlain === true && (part.length > FEW_PLAIN || !part.every(fitsBatch)),
    }));
    for (const alike of runsOf(parts, ([first], { needsNoLock }) => first?.needsNoLock === needsNoLock)) {
      if (this.hasEndedTransaction || (this.failures.length > 0 && this.options.ordered !== false)) break;
      const some = alike.flatMap(({ part }) => part);
      await (alike[0]?.needsNoLock ? this.sendPlain(some) : this.submit(some, operations));
    }
  }

  private async sendPlain(entries: readonly Entry[]): Promise<void> {
    this.reached += entries.length;
    try {
      this.add(await sendPlain<WriteCounts>(this.call, 'bulkWrite', [entries.map(statementOf)], this.options));
    } catch (error) {
      const { result = {}, writeErrors = [] } = driverError(error);
      if (!isWriteError(error) || writeErrors.length === 0) throw error;
      this.hasEndedTransaction = this.context.session?.inTransaction() === true;
      this.add(result);
      for (const refusal of writeErrors) this.fail(entries[refusal.index] as Entry, { refusal });
    }
  }

  private async submit(entries: readonly Entry[], all: readonly Operation[]): Promise<void> {
    const { context } = this;
    const operations = entries.map(({ index }) => all[index] as Operation);
    const report = (outcome: Outcome, at: number) => {
      this.reached++;
      const [entry, operation] = [entries[at] as Entry, operations[at] as Operation];
      const counts = operation.kind === 'update' ? showUpdated(entry.call, context, operation, outcome) : undefined;
      if ('refusal' in outcome) return this.fail(entry, outcome);
      if (operation.kind === 'insert' && entry.call.document) showSaved(entry.call.document, outcome, context.session);
      this.add(counts ?? outcome.counts, entry.index, outcome.rows[0]?._id);
    };
    await submit(context, operations, this.options, report).catch((error) => {
      const { kind, cause: refusal, operation } = failureOf(error);
      if (kind !== 'refused' || !context.session?.inTransaction()) throw error;
      this.hasEndedTransaction = true;
      // A step may serve several operations, and then the first of its change stands for them.
      const culprit = entries[operations.indexOf(operation as Operation)];
      this.fail(culprit ?? (entries.find(({ index }) => index === this.reached) as Entry), { refusal });
    });
  }
}

export async function bulkWrite(seamCall: Call, given: Statement[], options: BulkOptions = {}): Promise<unknown> {
  const { model } = seamCall;
  const bulk: Bulk = options[BULK] ?? { followUps: seamCall.followUps };
  const parents = [...(bulk.saving?.values() ?? [])].map(assignedParentOf);
  const call = { model, parents, followUps: bulk.followUps };
  const entries = given.map((statement, index) => readEntry(model, bulk, statement, index));
  if (entries.every(({ isPlain }) => isPlain)) return sendPlain(call, 'bulkWrite', [entries.map(statementOf)], options);

  const isOrdered = options.ordered !== false;
  // Mongoose runs no query middleware for `bulkWrite`, so no node is hidden from it. A `bulkSave` is so many saves.
  const run = new BulkRun(
    call,
    await contextOf(call, bulk.saving ? options : { ...options, withHidden: true }),
    options,
  );
  let timeout: unknown;
  await run.run(entries).catch((error) => {
    const { kind, cause: refusal } = failureOf(error);
    if (kind !== 'time up') throw error;
    timeout = refusal;
    const left = entries.slice(run.reached);
    for (const entry of isOrdered ? left.slice(0, 1) : left) run.fail(entry, { refusal });
  });
  const [first] = run.failures;
  if (!first) return run.result();
  const isPlugins = !first.isVeto && first.refusal instanceof TreeError;
  if (!run.hasEndedTransaction && (isPlugins || first.isVeto || first.refusal === timeout)) {
    bulk.failure = { refusal: isPlugins ? locate(first.refusal, `operations[${first.index}]`) : first.refusal };
    // Mongoose 8 takes every document without an error of its own for saved.
    for (const entry of bulk.saving && isOrdered ? entries.slice(first.index + 1) : []) run.fail(entry, bulk.failure);
  }
  throw run.error();
}
