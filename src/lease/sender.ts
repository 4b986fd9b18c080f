import type { Filter, Statement, StatementBody } from '../store/driver.js';
import { runsOf } from '../store/lists.js';
import type { Row } from '../store/place.js';
import { FAILED_VALIDATION, isFromMigration, isNotAllowed, isRefusal, serverCode } from '../store/server-errors.js';
import { Sender } from '../write/sender.js';
import { olderThan } from '../write/stamps.js';
import { canFenceInserts, insertFenced } from './inserts.js';
import type { Lease } from './lease.js';

const bodyOfMany = (statement?: Statement) => statement?.updateMany ?? statement?.deleteMany;

/** Sends statements without a transaction: inserts through their fence, and writes of many rows until they are whole. */
export class LeaseSender extends Sender<Lease> {
  override fence(stamp: number): Filter {
    return olderThan(stamp);
  }

  protected override async sendNow(statements: readonly Statement[]): Promise<void> {
    const isSharded = this.lock.store.topology === 'sharded cluster';
    const goesAlone = (statement?: Statement) => isSharded && bodyOfMany(statement) !== undefined;
    const belongs = ([first]: readonly Statement[], next: Statement) =>
      !first?.insertOne === !next.insertOne && !goesAlone(first) && !goesAlone(next);
    for (const run of runsOf(statements, belongs)) {
      const rows = run.flatMap<Row>(({ insertOne }) => insertOne?.document ?? []);
      if (rows.length > 0 && canFenceInserts(this.lock.store))
        await insertFenced(this.lock, rows, { bypassDocumentValidation: this.bypassesValidation });
      else if (goesAlone(run[0])) await this.sendUntilDone(run, bodyOfMany(run[0]) as StatementBody);
      else await super.sendNow(run);
    }
  }

  /**
   * On a cluster, a write of many rows misses those whose chunk migrates meanwhile, or is cut short. Each such statement
   * takes its rows out of its own filter, so it is sent until a read, which misses none, finds no more.
   */
  private async sendUntilDone(statement: readonly Statement[], { filter, collation }: StatementBody): Promise<void> {
    do {
      await super.sendNow(statement).catch((error) => (isFromMigration(error) ? undefined : Promise.reject(error)));
    } while ((await this.reader.rows(filter, { limit: 1, collation })).length > 0);
  }
}

/**
 * Runs `work`, and once more with `bypassDocumentValidation` if the collection's validator refuses it. Returns false if
 * the server refuses it for good. Any other error is thrown, so that the note stays.
 */
export async function tryPastValidator(lease: Lease, work: (sender: LeaseSender) => Promise<void>): Promise<boolean> {
  for (const bypassesValidation of [false, true]) {
    try {
      await work(new LeaseSender(lease, bypassesValidation));
      return true;
    } catch (error) {
      if (!isRefusal(error) && !(bypassesValidation && isNotAllowed(error))) throw error;
      if (serverCode(error) !== FAILED_VALIDATION) break;
    }
  }
  return false;
}
