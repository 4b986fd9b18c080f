/** How a writer waits for others in its process, and for how long. */

import { setTimeout as sleep } from 'node:timers/promises';
import { TreeError } from '../../errors.js';
import type { Limits } from '../store/driver.js';
import { MAX_TIME_EXPIRED } from '../store/server-errors.js';
import type { Store } from '../store/store.js';
import { Failure } from './failure.js';

/** What ends a wait, and the error for that. */
export interface Wait {
  readonly signal: AbortSignal | undefined;
  readonly remainingMs: number;
  error(): unknown;
}

/** First come, first served, per key. A key takes memory only while someone has it. */
export class Mutex {
  private readonly waiting = new Map<string, Set<() => void>>();

  /** Takes the keys in one fixed order, so that two callers never wait for each other. */
  async run<T>(keys: readonly string[], deadline: Wait | undefined, work: () => Promise<T>): Promise<T> {
    const taken: string[] = [];
    try {
      for (const key of keys.toSorted()) {
        const others = this.waiting.get(key);
        if (others) await waitAmong(others, deadline);
        else this.waiting.set(key, new Set());
        taken.push(key);
      }
      return await work();
    } finally {
      for (const key of taken) {
        const [admit] = this.waiting.get(key) ?? [];
        if (admit) admit();
        else this.waiting.delete(key);
      }
    }
  }
}

/** Joins a set of waiters until someone calls the function that it adds there. */
export function waitAmong(waiters: Set<() => void>, deadline?: Wait): Promise<void> {
  return new Promise((resolve, reject) => {
    const leave = () => {
      waiters.delete(admit);
      clearTimeout(timer);
      deadline?.signal?.removeEventListener('abort', giveUp);
    };
    const admit = () => resolve(leave());
    const giveUp = () => {
      leave();
      reject(deadline?.error());
    };
    const limitMs = deadline?.remainingMs ?? Number.POSITIVE_INFINITY;
    const timer = Number.isFinite(limitMs) ? setTimeout(giveUp, limitMs) : undefined;
    deadline?.signal?.addEventListener('abort', giveUp);
    waiters.add(admit);
  });
}

const SHORTEST_PAUSE_MS = 8;
const LONGEST_PAUSE_MS = 100;
/** A busy process leaves only short gaps between its changes. A writer that has waited this long tries more often. */
const OVERDUE_MS = 2000;
/** A healthy majority can take this long, however short `lockTimeoutMs` or the call's own limit is. */
const SHORTEST_REPLICATION_MS = { byDefault: 5000, forCaller: 500 };

/** How long one call may still wait for other writers: `lockTimeoutMs`, or less if the call has a limit of its own. */
export class Deadline {
  readonly signal: AbortSignal | undefined;
  /** The call's own limit, which is for the whole call. Without one it is infinite. */
  readonly callersLimitMs: number;
  private readonly callersEnd: number;
  private pauses = 0;
  private waitingSince = performance.now();

  constructor(
    private readonly store: Store,
    private readonly limits: Limits = {},
  ) {
    this.signal = limits.signal;
    this.callersLimitMs = Math.min(
      limits.maxTimeMS || Number.POSITIVE_INFINITY,
      limits.timeoutMS || Number.POSITIVE_INFINITY,
    );
    this.callersEnd = (limits.startedAt ?? this.waitingSince) + this.callersLimitMs;
  }

  /** Whether the call's own limit is the one that ends first. */
  get isCallers(): boolean {
    return this.callersEnd < this.waitingSince + this.store.lockTimeoutMs;
  }

  get remainingMs(): number {
    const end = Math.min(this.callersEnd, this.waitingSince + this.store.lockTimeoutMs);
    return this.signal?.aborted ? 0 : Math.max(0, end - performance.now());
  }

  get hasCallerGivenUp(): boolean {
    return this.signal?.aborted || performance.now() >= this.callersEnd;
  }

  /** How long one write may wait for other members of the replica set. */
  get replicationMs(): number {
    const { byDefault, forCaller } = SHORTEST_REPLICATION_MS;
    return Math.min(Math.max(this.store.lockTimeoutMs, byDefault), Math.max(this.callersLimitMs, forCaller));
  }

  /** After progress, `lockTimeoutMs` counts afresh. */
  restart(): void {
    this.pauses = 0;
    this.waitingSince = performance.now();
  }

  /** A deadline with the same limits of the caller, and all of `lockTimeoutMs` again. */
  afresh(): Deadline {
    return new Deadline(this.store, { ...this.limits, startedAt: this.callersEnd - this.callersLimitMs || undefined });
  }

  /** For a call's own limit, the cause is the error that the call would get without the plugin. */
  error(): Failure {
    if (this.signal?.aborted) return new Failure('other', this.signal.reason);
    const { driver, lockTimeoutMs } = this.store;
    if (!this.isCallers && !this.hasCallerGivenUp) {
      const message = `Another writer held this tree for more than ${lockTimeoutMs} ms, and nothing was changed. Try again, or raise the lockTimeoutMs option.`;
      return new Failure('time up', new TreeError('TREE_BUSY', message));
    }
    const message = `The call's limit of ${this.callersLimitMs} ms has passed while it waited for the tree or the server.`;
    return new Failure(
      'time up',
      this.callersLimitMs === this.limits.timeoutMS
        ? new driver.MongoOperationTimeoutError(message)
        : new driver.MongoServerError({ message, code: MAX_TIME_EXPIRED, codeName: 'MaxTimeMSExpired' }),
    );
  }

  /** The pause is random, so that rivals fall out of step, and long enough that their attempts do not slow the holder down. */
  pause(mostMs = LONGEST_PAUSE_MS): Promise<void> {
    const longest = Math.min(mostMs, SHORTEST_PAUSE_MS * 2 ** this.pauses++);
    return sleep(((1 + Math.random()) / 2) * longest);
  }

  async pauseUnlessCallerGivesUp(): Promise<void> {
    if (this.hasCallerGivenUp) throw this.error();
    await this.pause();
  }

  async pauseOrGiveUp(): Promise<void> {
    if (this.remainingMs === 0) throw this.error();
    const isOverdue = performance.now() - this.waitingSince > OVERDUE_MS;
    await this.pause(Math.min(isOverdue ? SHORTEST_PAUSE_MS : LONGEST_PAUSE_MS, this.remainingMs + 1));
  }
}
