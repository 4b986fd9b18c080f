/**
 * Keeps one pooled connection free for transactions. A plain update of a row that a transaction has written waits on
 * the server with its connection. If such updates had them all, the transaction could neither commit nor be ended.
 */
import type { mongo } from 'mongoose';
import type { Deadline } from './deadline.js';
import { waitAmong } from './mutex.js';

class Slots {
  private readonly waiting = new Set<() => void>();

  constructor(private free: number) {}

  async run<T>(work: () => Promise<T>, deadline?: Deadline): Promise<T> {
    if (this.free > 0) this.free--;
    else await waitAmong(this.waiting, deadline);
    try {
      return await work();
    } finally {
      const [admit] = this.waiting;
      if (admit) admit();
      else this.free++;
    }
  }
}

const slotsByClient = new WeakMap<mongo.MongoClient, Slots>();

/** Runs a command that may come to wait for a transaction. */
export function sparingOneConnection<T>(client: mongo.MongoClient, work: () => Promise<T>, deadline?: Deadline) {
  const size = client.options.maxPoolSize || Number.POSITIVE_INFINITY;
  const slots = slotsByClient.get(client) ?? new Slots(Math.max(1, size - 1));
  slotsByClient.set(client, slots);
  return slots.run(work, deadline);
}

/** A pool of one has no connection to spare, so there a transaction and whatever may wait for it take turns. */
export function aloneInPoolOfOne<T>(client: mongo.MongoClient, work: () => Promise<T>, deadline?: Deadline) {
  return client.options.maxPoolSize === 1 ? sparingOneConnection(client, work, deadline) : work();
}
