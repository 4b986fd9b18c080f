/** The callers' own writes under a lease, where every new row goes through the fence for inserts. */
import type { Draft } from '../plan/draft.js';
import type { WriteOptions } from '../store/driver.js';
import { runsOf } from '../store/lists.js';
import type { Row } from '../store/place.js';
import { Reader } from '../store/reader.js';
import { isWriteError } from '../store/server-errors.js';
import { valueKey } from '../store/values.js';
import { commandOptionsOf, type Own, OwnWrites, type Sent } from '../write/own-writes.js';
import type { Statements } from '../write/statements.js';
import { canFenceInserts, insertFenced } from './inserts.js';
import type { Lease } from './lease.js';
import { tryUpserts } from './upserts.js';

const isUpsert = ({ operation, write }: Own) => write.kind === 'insert' && operation.kind !== 'insert';

export class LeaseOwnWrites extends OwnWrites {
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
    return isUpsert(own) ? 'upsert' : super.kindOf(own);
  }

  protected override async sendCommand(command: readonly Own[]): Promise<Sent> {
    const first = command[0] as Own;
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
