import type { Patience } from './waiting.js';

/** First come, first served, per key. A key takes memory only while someone holds it. */
export class Queues {
  private readonly waiting = new Map<string, Set<() => void>>();

  /** Takes the keys in one fixed order, so that two callers never wait for each other. */
  async run<T>(keys: readonly string[], patience: Patience, work: () => Promise<T>): Promise<T> {
    const held: string[] = [];
    try {
      for (const key of keys.toSorted()) {
        await this.enter(key, patience);
        held.push(key);
      }
      return await work();
    } finally {
      for (const key of held) this.leave(key);
    }
  }

  private enter(key: string, patience: Patience): Promise<void> | undefined {
    const line = this.waiting.get(key);
    if (!line) {
      this.waiting.set(key, new Set());
      return undefined;
    }
    return new Promise((resolve, reject) => {
      const admit = () => {
        clearTimeout(timer);
        resolve();
      };
      const timer = setTimeout(() => {
        line.delete(admit);
        reject(patience.busy());
      }, patience.remainingMs);
      line.add(admit);
    });
  }

  private leave(key: string): void {
    const line = this.waiting.get(key);
    const [next] = line ?? [];
    if (!next) {
      this.waiting.delete(key);
      return;
    }
    line?.delete(next);
    next();
  }
}

const queuesByOwner = new WeakMap<object, Queues>();

/** The queues of a client, a session or a running callback. */
export function queuesOf(owner: object): Queues {
  const queues = queuesByOwner.get(owner) ?? new Queues();
  queuesByOwner.set(owner, queues);
  return queues;
}
