/**
 * Follows a tree's history. All watchers of a model share one timer, and one query of the trees' records for each of its
 * ticks. A watcher reads entries only when it is asked for one, so one that is slow keeps a page at most.
 */

import type { mongo } from 'mongoose';
import type { TreeRecord } from '../lock/record.js';
import { Mutex, waitAmong } from '../lock/waiting.js';
import type { StoredEntry } from '../plan/steps.js';
import { PLAIN_TYPES } from '../store/driver.js';
import type { Entry } from '../store/entry.js';
import { getOrAdd } from '../store/lists.js';
import { FULL_BATCH } from '../store/reader.js';
import { driverError, mayBeRefusal } from '../store/server-errors.js';
import { shown } from './entry.js';
import { latestOfEach } from './heads.js';

const TICK_MS = 200;
const PAGE = 100;
/** How many connections the watchers of a model use at once, besides the one of the tick. */
const LANES = 2;
const CLOSED = /^Mongo(NotConnected|TopologyClosed|ClientClosed)Error$/;

/** The wait on a connection that is half open ends after this. Later drivers ignore `timeoutMS`, so a signal does that. */
const PATIENCE_MS = 5000;
/** How long before a watcher's call an entry may have been written and yet commit ahead of the watcher's first query. */
const IN_FLIGHT_MS = 1000;
/** How often a watcher whose place is beyond the tree's record asks whether that place has been taken back. */
const DOUBT_MS = 1000;

/** A failover cannot take back what a majority has. */
function committed(readConcern: mongo.ReadConcernLike = { level: 'majority' }) {
  return { ...PLAIN_TYPES, readPreference: 'primary', readConcern, signal: AbortSignal.timeout(PATIENCE_MS) } as const;
}

/** The driver's own collections, as those of Mongoose would hold a query back after the connection is closed. */
export interface Source {
  readonly records: mongo.Collection<TreeRecord>;
  readonly entries: mongo.Collection<StoredEntry>;
  readonly driver: typeof mongo;
}

/** What one tick has found: the records of the trees that were waited for, or an error. */
type Sighting = { readonly records: ReadonlyMap<string, TreeRecord> } | { readonly error: unknown };

async function lastSeqs({ entries }: Source, keys: readonly string[], options: mongo.AggregateOptions) {
  const rows = await entries
    .aggregate<{ _id: string; seq: number }>(latestOfEach(keys), { ...options, batchSize: FULL_BATCH })
    .toArray();
  return new Map(rows.map(({ _id, seq }) => [_id, seq]));
}

/** The second is undefined where there is no snapshot of that time. */
async function readEnds(source: Source, keys: readonly string[], atClusterTime: mongo.Timestamp | undefined) {
  const now = await lastSeqs(source, keys, committed());
  if (!atClusterTime || now.size === 0) return [now, undefined] as const;
  const snapshot = Object.assign(new source.driver.ReadConcern('snapshot'), { atClusterTime });
  return [
    now,
    await lastSeqs(source, keys, { ...committed(snapshot), maxTimeMS: TICK_MS }).catch(() => undefined),
  ] as const;
}

export class Watchers {
  private readonly waiting = new Map<string, Set<() => void>>();
  private readonly lanes = new Mutex();
  private readonly unsent = new Map<string, Promise<unknown>>();
  private starting: { keys: Set<string>; ends: ReturnType<typeof readEnds> } | undefined;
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

  /** Where a tree's entries end now, and where they ended at `knownTime`. Watchers that start together share the queries. */
  async endsOf(source: Source, key: string, knownTime: mongo.Timestamp | undefined) {
    const keys = this.starting?.keys ?? new Set<string>();
    this.starting ??= {
      keys,
      ends: new Promise(process.nextTick).then(() => {
        this.starting = undefined;
        return readEnds(source, [...keys], knownTime);
      }),
    };
    keys.add(key);
    const [now, known] = await this.starting.ends;
    return { now: now.get(key), known: known ? (known.get(key) ?? 0) : now.get(key) };
  }

  /** Watchers that ask the same before the query is sent share its answer. One that came later could get too old an answer. */
  shared<T>(name: string, signal: AbortSignal, query: () => Promise<T>): Promise<T> {
    signal.throwIfAborted();
    const send = () => {
      this.unsent.delete(name);
      return query();
    };
    const start = () =>
      new Promise(setImmediate).then(() => this.lanes.run([`${this.turns++ % LANES}`], undefined, send));
    return getOrAdd(this.unsent, name, start) as Promise<T>;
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
    const options = { ...committed(), projection: { seq: 1, settledSeq: 1, 'note.id': 1 }, batchSize: FULL_BATCH };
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
  /** The latest cluster time that the client had seen at the call. What had committed by then is surely not new. */
  readonly knownTime: mongo.Timestamp | undefined;
  /** Undefined for a tree that is hidden from the caller. */
  open(): Promise<{ source: Source; watchers: Watchers } | undefined>;
}

/** The `seq` at the moment of a call, if any entry is stored. Some may have committed while the first query was on its way. */
async function seqAt(
  { key, knownTime }: Watch,
  source: Source,
  watchers: Watchers,
  calledAt: Date,
  signal: AbortSignal,
) {
  const { now, known } = await watchers.endsOf(source, key, knownTime);
  if (now === undefined) return undefined;
  const isOld = ({ seq, at }: StoredEntry) =>
    // An entry from the future has the time of a clock that is wrong.
    +at <= +calledAt - (seq > (known ?? 0) ? IN_FLIGHT_MS : 0) || at > new Date();

  return watchers.shared(`start ${+calledAt} ${now} ${known} ${key}`, signal, async () => {
    const options = { ...committed(), sort: { seq: -1 }, projection: { moves: 0, meta: 0 }, batchSize: 10 } as const;
    let seq = now;
    for await (const entry of source.entries.find({ tree: key, seq: { $lte: now } }, options)) {
      if (isOld(entry)) break;
      seq = entry.previous;
    }
    return seq;
  });
}

/** Where the primary has the tree's history end, whether or not a majority has that yet. */
async function endOnPrimary(source: Source, key: string): Promise<number> {
  const record = await source.records.findOne({ _id: key }, committed({ level: 'local' }));
  return Math.max(
    settledIn(record ?? undefined),
    (await lastSeqs(source, [key], committed({ level: 'local' }))).get(key) ?? 0,
  );
}

async function* follow(request: Watch, calledAt: Date, signal: AbortSignal): AsyncGenerator<Entry> {
  const { key, after } = request;
  let [seq, hasStart, hasRead, hasMore, settled] = [after, after !== undefined, false, false, 0];
  let doubtedAt = Number.NEGATIVE_INFINITY;
  let notedAt: string | undefined;
  const opened = await request.open();
  if (!opened) return;
  const { source, watchers } = opened;
  for (;;) {
    let page: StoredEntry[];
    try {
      if (!hasStart) seq = await seqAt(request, source, watchers, calledAt, signal);
      hasStart = true;
      if (!hasMore) {
        const record = await watchers.nextRecord(source, key, signal);
        settled = settledIn(record);
        const lead = (record?.seq ?? 0) - (seq ?? 0);
        if (lead < 0 && performance.now() - doubtedAt >= DOUBT_MS) {
          doubtedAt = performance.now();
          const end = await watchers.shared(`end ${key}`, signal, () => endOnPrimary(source, key));
          // A rollback or a restore has taken back entries that the watcher has had.
          if (end < (seq ?? 0)) {
            seq = end;
            yield reload(end);
          }
          hasRead = false;
        }
        // The entries of a note come with its end, which after its writer's death may be far off.
        const note = record?.note && lead > 0 && settled <= (seq ?? 0) ? record.note.id : undefined;
        if (hasRead && (lead <= 0 || (note !== undefined && note === notedAt))) continue;
        [notedAt, hasRead] = [note, false];
      }
      hasMore = false;
      const filter = { tree: key, seq: { $gt: seq ?? 0 } };
      const options = { sort: { seq: 1 }, limit: PAGE, singleBatch: true, raw: true } as const;
      const read = () => source.entries.find(filter, { ...committed(), ...options }).toArray();
      // Each watcher gets objects of its own.
      const bytes = (await watchers.shared(`page ${seq} ${key}`, signal, read)) as unknown as Uint8Array[];
      page = bytes.map((each) => source.driver.BSON.deserialize(each) as StoredEntry);
      hasRead = true;
    } catch (error) {
      // Any other failure is that of the network or of a failover, and the next tick asks again.
      if (signal.aborted || CLOSED.test(`${driverError(error).name}`)) return;
      if (mayBeRefusal(error) || !/^(Mongo|TimeoutError)/.test(`${driverError(error).name}`)) throw error;
      continue;
    }

    let last = seq ?? page[0]?.previous ?? settled;
    if (page.length === 0 && settled > last) {
      last = settled;
      yield reload(last);
    }
    for (const entry of page) {
      if (entry.previous > Math.max(last, settled)) break;
      // Entries between have expired, or the watcher's last was taken back. A new record's first entry follows none.
      const follows = entry.previous === last || (entry.previous < last && last === entry.seq - 1);
      if (!follows) yield reload(entry.previous > last ? entry.previous : entry.seq - 1);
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
