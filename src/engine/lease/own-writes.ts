/** The callers' own writes under a lease, where every new row goes through the fence for inserts. */

import { conflict } from '../lock/failure.js';
import type { Draft } from '../plan/draft.js';
import { seededBy } from '../plan/edit.js';
import type { DeleteOperation, UpdateOperation } from '../plan/operations.js';
import {
  asStored,
  type Filter,
  type ModifyReply,
  narrowed,
  type Operators,
  type ReadOptions,
  type StatementBody,
  UNALTERED,
  type WriteOptions,
} from '../store/driver.js';
import { collationOfIds } from '../store/indexes.js';
import { runsOf } from '../store/lists.js';
import type { Row } from '../store/place.js';
import { FULL_BATCH, freshRead, Reader } from '../store/reader.js';
import { isWriteError } from '../store/server-errors.js';
import type { Copy } from '../store/trash.js';
import { type Fields, isWithin, omit, sameValue, valueKey } from '../store/values.js';
import { commandOptionsOf, type Own, OwnWrites, type Sent, sendStatements } from '../write/own-writes.js';
import type { Statements } from '../write/statements.js';
import { canFenceInserts, insertFenced } from './fences.js';
import type { Lease } from './lease.js';
import { asCopied, takeEdited } from './trash.js';

// An upsert cannot pass the fence for inserts, and only the server can tell what row its filter and operators make. So
// under a lease it is first sent to the companion collection, under an id of its own, and the row is then inserted.

const padded = (number: number) => `${number}`.padStart(16, '0');

/** The filter serves only to seed the row here, so the searches that need one of the nodes' indexes go too. */
function withoutId(filter: Filter): Filter {
  const isSearch = (path: string, value: object) => path === '$text' || '$near' in value || '$nearSphere' in value;
  const kept = Object.entries(filter).filter(
    ([path, value]) => !isWithin(path, '_id') && !isSearch(path, Object(value)),
  );
  const isList = (path: string) => path === '$and' || path === '$or';
  return Object.fromEntries(
    kept.map(([path, value]) => [path, isList(path) ? (value as Filter[]).map(withoutId) : value]),
  );
}

/** The statement that makes the same row with the id `trialId`. */
function onTrial(body: StatementBody, id: unknown, trialId: string): StatementBody {
  const { update, replacement } = body;
  const trial = { ...body, filter: { ...withoutId(body.filter), _id: trialId } };
  const seeded = seededBy(body.filter)._id;
  // The server refuses an update that changes the filter's id, and must do so here too.
  if (seeded !== undefined && !sameValue(seeded, id)) return trial;
  if (replacement) return { ...trial, replacement: omit(replacement, '_id') };
  const withId = (value: unknown) => ({ $set: { _id: { $literal: value } } });
  if (Array.isArray(update)) return { ...trial, update: [withId(id), ...update, withId(trialId)] };
  const operators = Object.entries(update as Operators).map(([name, operands]) => [name, omit(operands, '_id')]);
  return { ...trial, update: Object.fromEntries(operators) };
}

/** The rows that the upserts would store, and the reply if it is one `findOneAnd…` call. */
async function tryUpserts(lease: Lease, given: readonly Own[], statements: Statements) {
  const { records, layout } = lease.store;
  // Operators such as `$addToSet` compare by the collation of the nodes' collection, unless the call has its own.
  const collation = layout.isCollated ? await collationOfIds(lease.store) : undefined;
  const upserts = given.map((own) => {
    const operation = own.operation as UpdateOperation;
    return collation ? { ...own, operation: { ...operation, options: { collation, ...operation.options } } } : own;
  });
  const ids = upserts.map(({ write }) => ('row' in write ? write.row._id : undefined));
  const ofTree = `upsert ${lease.gate.key} `;
  const ofChange = `${ofTree}${padded(statements.stamp)}`;
  const trials = upserts.map(({ operation, write }, index) => {
    const [[name, body]] = Object.entries(statements.of(operation as UpdateOperation, write)) as [
      [string, StatementBody],
    ];
    return { [name]: onTrial(body, ids[index], `${ofChange} ${padded(index)}`) };
  });
  let found: Fields[];
  let reply: ModifyReply | undefined;
  try {
    ({ reply } = await sendStatements(lease, records, upserts, trials));
    const options = { ...freshRead(lease.session), ...UNALTERED, batchSize: FULL_BATCH };
    const cursor = await records.find(
      { _id: { $gt: ofChange, $lt: `${ofChange}!` } },
      { ...options, sort: { _id: 1 } },
    );
    found = await cursor.toArray();
  } finally {
    // This takes along what a writer that died has left, and never the rows of a later change.
    await records.deleteMany({ _id: { $gt: ofTree, $lt: `${ofChange}!` } }, lease.writeOptions);
  }
  if (found.length !== upserts.length) throw conflict();
  if (reply?.value && '_id' in reply.value) reply.value._id = ids[0];
  if (reply) Object.assign(reply.lastErrorObject, { upserted: ids[0] });
  return { rows: found.map((row, index): Row => ({ ...row, _id: ids[index] })), reply };
}

const isUpsert = ({ operation, write }: Own) => write.kind === 'insert' && operation.kind !== 'insert';

export class LeaseOwnWrites extends OwnWrites {
  /** By `valueKey` of the id, the trash's copies of the nodes that these writes delete. */
  readonly copies = new Map<string, Copy>();

  constructor(
    private readonly lease: Lease,
    statements: Statements,
    private readonly draft: Draft,
  ) {
    super(lease, statements);
  }

  /**
   * Upserts need commands of their own here, and go together, or each would split a command. They go ahead of the updates
   * and deletes around them: sent after those, one could take a unique value that only a later statement frees. If an
   * earlier statement was to free it, the server refuses the batch, which is then made in parts.
   */
  override send(all: readonly Own[]): Promise<void> {
    const isInsert = (own?: Own) => own?.operation.kind === 'insert';
    const runs = runsOf(all, ([first], own) => isInsert(first) === isInsert(own));
    return super.send(runs.flatMap((run) => [...run.filter(isUpsert), ...run.filter((own) => !isUpsert(own))]));
  }

  protected override kindOf(own: Own): string {
    return isUpsert(own) ? 'upsert' : this.copyOf(own) ? 'copied' : super.kindOf(own);
  }

  protected override async sendCommand(command: readonly Own[]): Promise<Sent> {
    const first = command[0] as Own;
    if (this.copyOf(first)) return this.deleteCopied(command);
    if (first.write.kind !== 'insert' || !canFenceInserts(this.lease.store)) return super.sendCommand(command);
    const options = commandOptionsOf(first);
    if (isUpsert(first)) {
      const { rows, reply } = await tryUpserts(this.lease, command, this.statements);
      await insertFenced(this.lease, rows, options);
      return { counts: {}, reply };
    }
    const rows = command.map(({ operation, write }) => this.statements.of(operation, write).insertOne?.document as Row);
    await (first.operation.kind === 'insert' && first.operation.describe
      ? this.insertMany(rows, options)
      : insertFenced(this.lease, rows, options));
    return { counts: {} };
  }

  private copyOf({ write }: Own): Copy | undefined {
    return write.kind === 'delete' ? this.copies.get(valueKey(write.row._id)) : undefined;
  }

  private async deleteCopied(command: readonly Own[]): Promise<Sent> {
    const { lease } = this;
    const { store, session } = lease;
    const copies = command.map((own) => this.copyOf(own) as Copy);
    const bodies = command.map(
      ({ operation, write }) => this.statements.of(operation, write).deleteOne as StatementBody,
    );
    const guarded = bodies.map((body, index) => ({
      deleteOne: {
        ...body,
        filter: narrowed(body.filter, asCopied(store, copies.slice(index, index + 1), body.collation && true)),
      },
    }));
    const sent = await sendStatements(lease, store.nodes, command, guarded);
    const { deletedCount = 0 } = sent.counts;
    if (deletedCount === command.length) return sent;

    // Only the server can apply the projection of a `findOneAndDelete`.
    const { projection } = ((command[0] as Own).operation as DeleteOperation).options as ReadOptions;
    const [selected] =
      sent.reply && projection
        ? await new Reader(store, session).rows(bodies[0]?.filter as Filter, { projection })
        : [];
    const taken = await takeEdited(lease, copies, (index) => bodies[index] as StatementBody);
    const reply = sent.reply &&
      taken[0] && { ...sent.reply, value: selected ?? asStored(store.driver, taken[0]), lastErrorObject: { n: 1 } };
    return { counts: { deletedCount: deletedCount + taken.length }, reply };
  }

  /** Fails as the driver's `insertMany` does. The error of `$merge` names no row, so that is the first one not stored. */
  private async insertMany(rows: readonly Row[], options: WriteOptions): Promise<void> {
    const { store, session, trees } = this.lease;
    try {
      await insertFenced(this.lease, rows, options);
    } catch (error) {
      if (!isWriteError(error) || error instanceof RangeError) throw error;
      const stored = await new Reader(store, session, { trees }).byIds(rows.map((row) => row._id));
      const isStored = ({ _id, treeInfo }: Row) => {
        const [key, found] = [valueKey(_id), stored.get(valueKey(_id))];
        const isNew = found?.treeInfo?.stamp === treeInfo?.stamp && !this.draft.slice.rows.get(key);
        // A second row with the same id is not the one that is stored.
        return isNew && stored.delete(key);
      };
      const index = Math.max(
        0,
        rows.findIndex((row) => !isStored(row)),
      );
      throw store.bulkWriteError({ index, op: rows[index] as Row, refusal: error });
    }
  }
}
