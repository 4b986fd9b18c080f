/**
 * Keeps one pooled connection free for transactions. A plain update of a row that a transaction has written waits on
 * the server with its connection. If such updates had them all, the transaction could neither commit nor be ended.
 */

import type { mongo } from 'mongoose';
import { getOrAdd } from '../store/lists.js';
import type { Deadline } from './deadline.js';
import { waitAmong } from './mutex.js';

class Slots {
  private readonly waiting = new Set<() => void>();
  /** These take every other turn, however many of the others came first. */
  private readonly urgent = new Set<() => void>();

  constructor(private free: number) {}

  async run<T>(work: () => Promise<T>, isUrgent: boolean, deadline?: Deadline): Promise<T> {
    const [own, others] = isUrgent ? [this.urgent, this.waiting] : [this.waiting, this.urgent];
    if (this.free > 0) this.free--;
    else await waitAmong(own, deadline);
    try {
      return await work();
    } finally {
      const [admit] = others.size > 0 ? others : own;
      if (admit) admit();
      else this.free++;
    }
  }
}

const slotsByClient = new WeakMap<mongo.MongoClient, Slots>();

function slotsOf(client: mongo.MongoClient): Slots {
  const size = client.options.maxPoolSize || Number.POSITIVE_INFINITY;
  return getOrAdd(slotsByClient, client, () => new Slots(Math.max(1, size - 1)));
}

/** Runs a command that may come to wait for a transaction. */
export function sparingOneConnection<T>(client: mongo.MongoClient, work: () => Promise<T>) {
  return slotsOf(client).run(work, false);
}

/** A pool of one has no connection to spare, so there a transaction and whatever may wait for it take turns. */
export function aloneInPoolOfOne<T>(client: mongo.MongoClient, work: () => Promise<T>, deadline?: Deadline) {
  return client.options.maxPoolSize === 1 ? slotsOf(client).run(work, true, deadline) : work();
}
