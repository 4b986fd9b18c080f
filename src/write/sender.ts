import type { Lock } from '../lock/types.js';
import type { Statement } from '../store/driver.js';
import { Reader } from '../store/reader.js';

export const STATEMENTS_PER_COMMAND = 1000;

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
    await lock.check();
    const bypass = this.bypassesValidation && { bypassDocumentValidation: true };
    await lock.store.nodes.bulkWrite(waiting, { ...lock.writeOptions, ...bypass, ordered: true });
  }
}
