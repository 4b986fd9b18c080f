/**
 * Keeps one pooled connection free. A plain update of a row that a transaction has written waits on the server with its
 * connection, and behind a load balancer a transaction keeps its own while its callbacks run. If these had them all, the
 * transaction could neither go on nor be ended.
 */

import type { mongo } from 'mongoose';
import type { WriteOptions } from '../store/driver.js';
import { perOwner } from '../store/lists.js';
import { type Wait, waitAmong } from './waiting.js';

class Slots {
  private taken = 0;
  private readonly waiting = new Set<() => void>();
  /** Urgent waiters get every other free slot, however many ordinary ones came first. */
  private readonly urgent = new Set<() => void>();

  async run<T>(
    client: mongo.MongoClient,
    work: () => Promise<T>,
    isUrgent: boolean,
    wait?: () => Wait | undefined,
  ): Promise<T> {
    const [own, others] = isUrgent ? [this.urgent, this.waiting] : [this.waiting, this.urgent];
    if (this.taken < Math.max(1, (client.options.maxPoolSize || Number.POSITIVE_INFINITY) - 1)) this.taken++;
    else await waitAmong(own, wait?.());
    try {
      return await work();
    } finally {
      const [admit] = others.size > 0 ? others : own;
      if (admit) admit();
      else this.taken--;
    }
  }
}

const slotsOf = perOwner(() => new Slots());

/** The limits that the driver would put on a command's wait for a connection, with its errors. */
function poolWait(driver: typeof mongo, client: mongo.MongoClient, { signal, timeoutMS }: WriteOptions): Wait {
  const operationMs = timeoutMS ?? client.options.timeoutMS;
  const error = () => {
    if (signal?.aborted) return signal.reason;
    if (operationMs) return new driver.MongoOperationTimeoutError('Timed out during connection checkout');
    // The driver does not export the class of this error.
    const timeout = new driver.MongoDriverError('Timed out while checking out a connection from connection pool');
    return Object.defineProperty(timeout, 'name', { value: 'MongoWaitQueueTimeoutError' });
  };
  const limitMs = operationMs || client.options.waitQueueTimeoutMS || Number.POSITIVE_INFINITY;
  return { signal, remainingMs: signal?.aborted ? 0 : limitMs, error };
}

/** Runs a command that may come to wait for a transaction. */
export function sparingOneConnection<T>(
  driver: typeof mongo,
  client: mongo.MongoClient,
  options: WriteOptions,
  work: () => Promise<T>,
) {
  return slotsOf(client).run(client, work, false, () => poolWait(driver, client, options));
}

/** A pool of one has no connection to spare, so there a transaction and whatever may wait for it take turns. */
export function aloneInPoolOfOne<T>(client: mongo.MongoClient, work: () => Promise<T>, wait?: Wait) {
  return client.options.maxPoolSize === 1 ? slotsOf(client).run(client, work, true, () => wait) : work();
}

/** Runs a transaction of the plugin's own, which behind a load balancer has one connection from start to end. */
export function withRoomInPool<T>(client: mongo.MongoClient, work: () => Promise<T>, wait: Wait) {
  if (!client.options.loadBalanced) return aloneInPoolOfOne(client, work, wait);
  return slotsOf(client).run(client, work, true, () => wait);
}
