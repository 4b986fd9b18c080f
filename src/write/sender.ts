import type { Lock } from '../lock/types.js';
import type { Statement, StatementBody } from '../store/driver.js';
import { runsOf } from '../store/lists.js';
import { Reader } from '../store/reader.js';
import { isFromMigration } from '../store/server-errors.js';

export const STATEMENTS_PER_COMMAND = 1000;

const bodyOfMany = (statement?: Statement) => statement?.updateMany ?? statement?.deleteMany;

/** Sends the plugin's statements in order, many to a command, and makes sure of the lock before each command. */
export class Sender {
  readonly reader: Reader;
  private waiting: Statement[] = [];

  constructor(
    readonly lock: Lock,
    private readonly bypassesValidation = false,
  ) {
    this.reader = new Reader(lock.store, lock.session, { trees: lock.trees });
  }

  async add(statements: Iterable<Statement>): Promise<void> {
    for (const statement of statements) if (this.waiting.push(statement) >= STATEMENTS_PER_COMMAND) await this.send();
  }

  async send(last: Iterable<Statement> = []): Promise<void> {
    await this.add(last);
    const { waiting, lock } = this;
    if (waiting.length === 0) return;
    this.waiting = [];
    if (lock.kind !== 'lease' || lock.store.topology !== 'sharded cluster') return this.sendCommand(waiting);
    for (const run of runsOf(waiting, ([first], next) => !bodyOfMany(first) && !bodyOfMany(next)))
      await this.sendUntilDone(run, bodyOfMany(run[0]));
  }

  private async sendCommand(statements: readonly Statement[]): Promise<void> {
    const { lock } = this;
    await lock.check();
    const bypass = this.bypassesValidation && { bypassDocumentValidation: true };
    await lock.store.nodes.bulkWrite(statements, { ...lock.writeOptions, ...bypass, ordered: true });
  }

  /**
   * Outside a transaction, a write of many rows misses those whose chunk migrates meanwhile, or is cut short. A step
   * takes its rows out of its own filter, so it is sent until a read, which misses none, finds no more.
   */
  private async sendUntilDone(statements: readonly Statement[], many: StatementBody | undefined): Promise<void> {
    do {
      await this.sendCommand(statements).catch((error) =>
        many && isFromMigration(error) ? undefined : Promise.reject(error),
      );
    } while (many && (await this.reader.rows(many.filter, { limit: 1, collation: many.collation })).length > 0);
  }
}
