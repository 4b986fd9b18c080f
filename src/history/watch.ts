/**
 * Follows a tree's history. All watchers of a model share one timer, and one query of the trees' records for each of its
 * ticks. A watcher reads entries only when it is asked for one, so one that is slow keeps a page at most.
 */
import type { mongo } from 'mongoose';
import { Mutex, waitAmong } from '../lock/mutex.js';
import type { TreeRecord } from '../lock/record.js';
import type { StoredEntry } from '../plan/steps.js';
import { PLAIN_TYPES } from '../store/driver.js';
import { getOrAdd } from '../store/lists.js';
import { FULL_BATCH } from '../store/reader.js';
import { driverError, mayBeRefusal } from '../store/server-errors.js';
import { type Entry, shown } from './entry.js';

const TICK_MS = 200;
const PAGE = 100;
/** How many connections the watchers of a model use at once, besides the one of the tick. */
const LANES = 2;
const CLOSED = /^Mongo(NotConnected|TopologyClosed|ClientClosed)Error$/;

/** A failover cannot take back what a majority has. The time limit ends the wait on a connection that is half open. */
const COMMITTED = {
  ...PLAIN_TYPES,
  readPreference: 'primary',
  readConcern: { level: 'majority' },
  timeoutMS: 5000,
} as const;

/** The driver's own collections, as those of Mongoose would hold a query back after the connection is closed. */
export interface Source {
  readonly records: mongo.Collection<TreeRecord>;
  readonly entries: mongo.Collection<StoredEntry>;
}

/** What one tick has found: the records of the trees that were waited for, or an error. */
type Sighting = { readonly records: ReadonlyMap<string, TreeRecord> } | { readonly error: unknown };

export class Watchers {
  private readonly waiting = new Map<string, Set<() => void>>();
  private readonly lanes = new Mutex();
  private turns = 0;
  private timer: NodeJS.Timeout | undefined;
  private isLooking = false;
  private lookedAt = Number.NEGATIVE_INFINITY;
  private sighting: Sighting = { records: new Map() };

  /** The tree's record at the next tick, if it has one. */
  async nextRecord(source: Source, key: string, signal: AbortSignal): Promise<TreeRecord | undefined> {
    signal.throwIfAborted();
    const waiters = getOrAdd(this.waiting, key, () => new Set());
    const admitted = waitAmong(waiters, untilAborted(signal));
    this.schedule(source);
    try {
      await admitted;
    } finally {
      if (waiters.size === 0 && this.waiting.get(key) === waiters) this.waiting.delete(key);
      this.schedule(source);
    }
    if ('error' in this.sighting) throw this.sighting.error;
    return this.sighting.records.get(key);
  }

  inLane<T>(signal: AbortSignal, query: () => Promise<T>): Promise<T> {
    signal.throwIfAborted();
    return this.lanes.run([`${this.turns++ % LANES}`], untilAborted(signal), query);
  }

  /** There is a timer only while a watcher waits. */
  private schedule(source: Source): void {
    if (this.waiting.size === 0) {
      clearTimeout(this.timer);
      this.timer = undefined;
    } else if (!this.isLooking) {
      this.timer ??= setTimeout(() => this.look(source), Math.max(0, this.lookedAt + TICK_MS - performance.now()));
    }
  }

  private async look(source: Source): Promise<void> {
    const waiting = new Map(this.waiting);
    this.waiting.clear();
    [this.timer, this.isLooking, this.lookedAt] = [undefined, true, performance.now()];
    const options = { ...COMMITTED, projection: { seq: 1, settledSeq: 1, 'note.id': 1 }, batchSize: FULL_BATCH };
    try {
      const records = await source.records.find({ _id: { $in: [...waiting.keys()] } }, options).toArray();
      this.sighting = { records: new Map(records.map((record) => [record._id, record])) };
    } catch (error) {
      this.sighting = { error };
    }
    this.isLooking = false;
    for (const waiters of waiting.values()) for (const admit of waiters) admit();
    this.schedule(source);
  }
}

function untilAborted(signal: AbortSignal) {
  return { signal, remainingMs: Number.POSITIVE_INFINITY, error: () => signal.reason };
}

/** Up to this `seq`, an entry that is not stored has expired. Those of a change that still has its note may yet come. */
const settledIn = (record: TreeRecord | undefined) => (record?.note ? record.settledSeq : record?.seq) ?? 0;

const reload = (seq: number): Entry => ({ seq, at: new Date(), moves: null });

export interface Watch {
  readonly key: string;
  readonly after: number | undefined;
  readonly signal: AbortSignal | undefined;
  /** Undefined for a tree that is hidden from the caller. */
  open(): Promise<{ source: Source; watchers: Watchers } | undefined>;
}

/** The `seq` at a moment, if any entry is stored. Some may have come since, while this query waited for a connection. */
async function seqAt({ entries }: Source, key: string, moment: Date): Promise<number | undefined> {
  const options = { ...COMMITTED, sort: { seq: -1 }, projection: { moves: 0, meta: 0 }, batchSize: 10 } as const;
  let seq: number | undefined;
  for await (const entry of entries.find({ tree: key }, options)) {
    // An entry from the future has the time of a clock that is wrong.
    if (entry.at <= moment || entry.at > new Date()) return seq ?? entry.seq;
    seq = entry.previous;
  }
  return seq;
}

async function* follow({ key, after, open }: Watch, calledAt: Date, signal: AbortSignal): AsyncGenerator<Entry> {
  let [seq, hasStart, hasRead, hasMore, settled] = [after, after !== undefined, false, false, 0];
  const opened = await open();
  if (!opened) return;
  const { source, watchers } = opened;
  for (;;) {
    let page: StoredEntry[];
    try {
      if (!hasStart) seq = await watchers.inLane(signal, () => seqAt(source, key, calledAt));
      hasStart = true;
      if (!hasMore) {
        const record = await watchers.nextRecord(source, key, signal);
        settled = settledIn(record);
        if (hasRead && (record?.seq ?? 0) <= (seq ?? 0)) continue;
      }
      hasMore = false;
      const options = { ...COMMITTED, sort: { seq: 1 }, limit: PAGE, singleBatch: true } as const;
      const filter = { tree: key, seq: { $gt: seq ?? 0 } };
      page = await watchers.inLane(signal, () => source.entries.find(filter, options).toArray());
      hasRead = true;
    } catch (error) {
      // Any other failure is that of the network or of a failover, and the next tick asks again.
      if (signal.aborted || CLOSED.test(`${driverError(error).name}`)) return;
      if (mayBeRefusal(error) || !/^Mongo/.test(`${driverError(error).name}`)) throw error;
      continue;
    }

    let last = seq ?? page[0]?.previous ?? settled;
    if (page.length === 0 && settled > last) {
      last = settled;
      yield reload(last);
    }
    for (const entry of page) {
      // The first entry of a new record knows of none before it.
      const isAfterLoss = entry.previous === 0 && last > 0 && last < entry.seq - 1;
      if (entry.previous > Math.max(last, settled)) break;
      if (entry.previous > last || isAfterLoss) yield reload(isAfterLoss ? entry.seq - 1 : entry.previous);
      last = entry.seq;
      yield shown(entry);
    }
    [seq, hasMore] = [last, last < settled];
  }
}

/** A generator's own `return` would wait for the next entry, so this one ends the wait first. */
export function watch(request: Watch): AsyncIterableIterator<Entry> {
  const stop = new AbortController();
  const signal = request.signal ? AbortSignal.any([request.signal, stop.signal]) : stop.signal;
  const entries = follow(request, new Date(), signal);
  // A generator starts only when it is asked, but a watcher without `after` starts at the moment of its call.
  let first = request.after === undefined ? entries.next() : undefined;
  first?.catch(() => {});
  const end = { done: true, value: undefined } as const;
  const iterator: AsyncIterableIterator<Entry> = {
    [Symbol.asyncIterator]: () => iterator,
    next: () =>
      new Promise((resolve, reject) => {
        const onAbort = () => resolve(end);
        if (signal.aborted) return onAbort();
        signal.addEventListener('abort', onAbort);
        (first ?? entries.next()).then(resolve, reject).then(() => signal.removeEventListener('abort', onAbort));
        first = undefined;
      }),
    async return() {
      stop.abort();
      return end;
    },
  };
  return iterator;
}
