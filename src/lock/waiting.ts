import { setTimeout as sleep } from 'node:timers/promises';
import { TreeError } from '../errors.js';

/** Another writer got in the way. Nothing of the attempt remains, so it can start again. */
export class Contention extends Error {}

const LONGEST_PAUSE_MS = 50;

/** How long one call may still wait for other writers. */
export class Patience {
  private readonly deadline: number;
  private pauses = 0;

  constructor(private readonly timeoutMs: number) {
    this.deadline = performance.now() + timeoutMs;
  }

  get remainingMs(): number {
    return Math.max(0, this.deadline - performance.now());
  }

  busy(): TreeError {
    return new TreeError(
      'TREE_BUSY',
      `Another writer held this tree for more than ${this.timeoutMs} ms, and nothing was changed. Try again, or raise the lockTimeoutMs option.`,
    );
  }

  /** Short and random, so that rivals fall out of step and a long waiter is not overtaken for ever. */
  pause(): Promise<void> {
    return sleep(Math.random() * Math.min(LONGEST_PAUSE_MS, 2 ** ++this.pauses));
  }

  async pauseOrGiveUp(): Promise<void> {
    if (this.remainingMs === 0) throw this.busy();
    await this.pause();
  }
}
