import type { mongo } from 'mongoose';
import type { Hold } from '../lock/hold.js';
import { Contention } from '../lock/waiting.js';
import type { Row } from '../store/values.js';

const BATCH_SIZE = 1000;

export type Operation = mongo.AnyBulkWriteOperation<Row>;

/** Sends writes in order and in batches, and makes sure of the lock before each batch. */
export class Writes {
  matchedCount = 0;
  modifiedCount = 0;
  private batch: Operation[] = [];

  constructor(
    private readonly hold: Hold,
    private readonly options: mongo.BulkWriteOptions = {},
  ) {}

  static async send(hold: Hold, operations: Iterable<Operation>, options?: mongo.BulkWriteOptions): Promise<Writes> {
    const writes = new Writes(hold, options);
    for (const operation of operations) await writes.add(operation);
    await writes.flush();
    return writes;
  }

  async add(operation: Operation): Promise<void> {
    if (this.batch.push(operation) >= BATCH_SIZE) await this.flush();
  }

  async flush(): Promise<void> {
    const { batch, hold } = this;
    if (batch.length === 0) return;
    this.batch = [];
    await hold.check();
    const result = await hold.store.nodes.bulkWrite(batch, { ...this.options, ...hold.writeOptions, ordered: true });
    this.matchedCount += result.matchedCount;
    this.modifiedCount += result.modifiedCount;
  }

  /** Flushes, and gives up on the attempt unless this many nodes have been matched in all. */
  async flushExpecting(matches: number): Promise<void> {
    await this.flush();
    if (this.matchedCount !== matches) throw new Contention();
  }
}
