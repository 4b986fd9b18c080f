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
  async run<T>(keys: readonly string[], deadline: Wait, work: () => Promise<T>): Promise<T> {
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
