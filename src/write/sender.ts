import type { Lock } from '../lock/types.js';
import type { Filter, Statement } from '../store/driver.js';
import { Reader } from '../store/reader.js';

export const STATEMENTS_PER_COMMAND = 1000;

/** Sends the plugin's statements in order, many to a command, and makes sure of the lock before each command. */
export class Sender<L extends Lock = Lock> {
  readonly reader: Reader;
  private waiting: Statement[] = [];

  constructor(
    readonly lock: L,
    protected readonly bypassesValidation = false,
  ) {
    this.reader = new Reader(lock.store, lock.session, { trees: lock.trees });
  }

  /** What keeps a statement from nodes with this stamp or a later one. In a transaction, none arrives late or twice. */
  fence(_stamp: number): Filter {
    return {};
  }

  async add(statements: Iterable<Statement>): Promise<void> {
    for (const statement of statements) if (this.waiting.push(statement) >= STATEMENTS_PER_COMMAND) await this.send();
  }

  async send(last: Iterable<Statement> = []): Promise<void> {
    await this.add(last);
    const { waiting } = this;
    if (waiting.length === 0) return;
    this.waiting = [];
    await this.sendNow(waiting);
  }

  protected async sendNow(statements: readonly Statement[]): Promise<void> {
    const { lock } = this;
    await lock.check();
    const bypass = this.bypassesValidation && { bypassDocumentValidation: true };
    const counts = await lock.store.nodes.bulkWrite(statements, { ...lock.writeOptions, ...bypass, ordered: true });
    lock.nodesWritten += counts.modifiedCount + counts.deletedCount;
  }
}
