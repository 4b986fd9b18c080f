import { setTimeout as sleep } from 'node:timers/promises';
import { TreeError } from '../errors.js';
import type { WriteOptions } from '../store/driver.js';
import { MAX_TIME_EXPIRED } from '../store/server-errors.js';
import type { Store } from '../store/store.js';
import { isUnsettled } from './types.js';

const SHORTEST_PAUSE_MS = 8;
const LONGEST_PAUSE_MS = 100;
/** A busy process leaves only short gaps between its changes. Whoever has waited this long looks for one more often. */
const OVERDUE_MS = 2000;

const timeouts = new WeakSet<object>();

/** Whether the error is the end of a wait, so that nothing was written of what waited. */
export function isTimeUp(error: unknown): boolean {
  return timeouts.has(Object(error)) && !isUnsettled(error);
}

/** How long one call may still wait for other writers: `lockTimeoutMs`, or less if the call has a limit of its own. */
export class Deadline {
  readonly signal: AbortSignal | undefined;
  /** Whether the call's own limit is the shorter one. */
  readonly isCallers: boolean;
  private readonly limitMs: number;
  private end: number;
  private pauses = 0;
  private waitingSince = performance.now();

  constructor(
    private readonly store: Store,
    private readonly options: WriteOptions = {},
  ) {
    const own = Math.min(options.maxTimeMS || Number.POSITIVE_INFINITY, options.timeoutMS || Number.POSITIVE_INFINITY);
    this.signal = options.signal;
    this.isCallers = own < store.lockTimeoutMs;
    this.limitMs = Math.min(own, store.lockTimeoutMs);
    this.end = performance.now() + this.limitMs;
  }

  get remainingMs(): number {
    return this.signal?.aborted ? 0 : Math.max(0, this.end - performance.now());
  }

  get hasCallerGivenUp(): boolean {
    return this.signal?.aborted || (this.isCallers && this.remainingMs === 0);
  }

  /** After progress, `lockTimeoutMs` counts afresh. A call's own limit is for the whole call. */
  restart(): void {
    this.pauses = 0;
    this.waitingSince = performance.now();
    if (!this.isCallers) this.end = performance.now() + this.limitMs;
  }

  /** For another wait of the same call. */
  afresh(): Deadline {
    return this.isCallers ? this : new Deadline(this.store, { signal: this.signal });
  }

  /** For a call's own limit, the error is the one that the call would get without the plugin. */
  error(): unknown {
    if (this.signal?.aborted) return this.signal.reason;
    const error = this.timeoutError();
    timeouts.add(error);
    return error;
  }

  private timeoutError(): Error {
    const { driver } = this.store;
    const message = `Another writer held this tree for more than ${this.limitMs} ms, and nothing was changed.`;
    if (!this.isCallers) return new TreeError('TREE_BUSY', `${message} Try again, or raise the lockTimeoutMs option.`);
    if (this.limitMs === this.options.timeoutMS) return new driver.MongoOperationTimeoutError(message);
    return new driver.MongoServerError({ message, code: MAX_TIME_EXPIRED, codeName: 'MaxTimeMSExpired' });
  }

  /** Random, so that rivals fall out of step, and long enough that their attempts do not slow the holder down. */
  pause(mostMs = LONGEST_PAUSE_MS): Promise<void> {
    const longest = Math.min(mostMs, SHORTEST_PAUSE_MS * 2 ** this.pauses++);
    return sleep(((1 + Math.random()) / 2) * longest);
  }

  async pauseOrGiveUp(): Promise<void> {
    if (this.remainingMs === 0) throw this.error();
    const isOverdue = performance.now() - this.waitingSince > OVERDUE_MS;
    await this.pause(Math.min(isOverdue ? SHORTEST_PAUSE_MS : LONGEST_PAUSE_MS, this.remainingMs + 1));
  }
}
