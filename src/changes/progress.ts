/** What a change has come to over its attempts. The loop reads it, and at the end it goes to the diagnostics channel. */
import { channel } from 'node:diagnostics_channel';
import { causeOf } from '../lock/failure.js';
import type { Lock, LockRequest } from '../lock/types.js';
import type { Strategy } from './decide.js';

const changes = channel('mongoose-rational-tree:change');

export class Progress {
  /** How many operations the latest attempt took on. */
  taken = 0;
  /** The ids of the stored nodes that the latest plan names. */
  namedIds: () => unknown[] = () => [];
  private attempts = 0;
  private workMs = 0;
  private nodesWritten = 0;

  /** `startedAt` is when the change began to wait for its turn. */
  constructor(
    private lock: Strategy['lock'],
    private readonly startedAt = performance.now(),
  ) {}

  begin(strategy: Strategy): void {
    this.lock = strategy.lock;
    this.taken = 0;
  }

  /** Runs an attempt that has got the lock. */
  async measure<T>(lock: Lock, work: () => Promise<T>): Promise<T> {
    const lockedAt = performance.now();
    const before = lock.nodesWritten;
    this.attempts++;
    this.nodesWritten = 0;
    try {
      const result = await work();
      this.nodesWritten = lock.nodesWritten - before;
      return result;
    } finally {
      this.workMs += performance.now() - lockedAt;
    }
  }

  publish({ store, trees }: LockRequest, operations: number, error?: unknown): void {
    if (!changes.hasSubscribers) return;
    const { attempts, workMs } = this;
    changes.publish({
      collection: store.nodes.collectionName,
      scopes: trees.map((tree) => store.layout.scopeOf(tree)),
      operations,
      lock: this.lock === 'borrowed' ? 'lease' : this.lock,
      attempts,
      waitMs: performance.now() - this.startedAt - workMs,
      workMs,
      nodesWritten: error === undefined ? this.nodesWritten : 0,
      ...(error !== undefined && { error: causeOf(error) }),
    });
  }
}
