/**
 * Ends the transactions of dead or frozen writers, which the server would keep, with their locks, for a minute.
 *
 * The plugin's own transactions run in sessions whose ids begin with a fixed prefix. A live one either sends a command
 * at least every second, or has a beacon that does. So one that has done nothing for several seconds has lost its process.
 */

import { setTimeout as sleep } from 'node:timers/promises';
import type { mongo } from 'mongoose';
import { type Pipeline, PLAIN_TYPES, type Session } from '../store/driver.js';
import { groupBy, perOwner } from '../store/lists.js';
import { COMMAND_NOT_SUPPORTED, isNotAllowed } from '../store/server-errors.js';
import type { Store } from '../store/store.js';
import type { Fields } from '../store/values.js';
import { readRecords, withKeys } from './record.js';

export const HEARTBEAT_MS = 1000;
const DEAD_AFTER_MS = 5000;
const PREFIX = Buffer.from('rtree\u0001');
const BEACON_PREFIX = Buffer.from('rtree\u0002');
/** After its prefix, a beacon's id has that of its transaction up to this byte. */
const SHARED_UNTIL = 12;

async function inSessionWith<T>(
  { client, driver, internals }: Store,
  start: Uint8Array,
  work: (session: Session) => Promise<T>,
) {
  const session = client.startSession();
  const id = internals.sessionId(session);
  const marked = Buffer.concat([start, id.buffer.subarray(start.length, 16)]);
  internals.setSessionId(session, new driver.Binary(marked, id.sub_type));
  try {
    return await work(session);
  } finally {
    internals.setSessionId(session, id);
    // If the abort has had no reply, ending the session sends it again.
    const ended = session.endSession();
    if (!session.inTransaction()) await ended;
  }
}

/** Runs `work` in a session that others can tell for the plugin's. The driver's pool gets its own id back. */
export function inMarkedSession<T>(store: Store, work: (session: Session) => Promise<T>): Promise<T> {
  return inSessionWith(store, PREFIX, work);
}

const sharedPartOf = ({ buffer }: mongo.Binary) => Buffer.from(buffer.subarray(PREFIX.length, SHARED_UNTIL));

/**
 * Shows that a transaction's process is alive while the application's code has its session, which carries one command at
 * a time. A second session with a related id opens a transaction every second, which only reads.
 */
export async function withBeacon<T>(store: Store, session: Session, code: () => Promise<T>): Promise<T> {
  const stop = new AbortController();
  const shine = async (beacon: Session) => {
    while (!stop.signal.aborted) {
      beacon.startTransaction({ readPreference: 'primary', readConcern: { level: 'local' }, writeConcern: { w: 1 } });
      await readRecords(store, withKeys(['']), beacon).catch(() => {});
      await sleep(HEARTBEAT_MS, undefined, { signal: stop.signal }).catch(() => {});
      await beacon.abortTransaction();
    }
  };
  // Nobody waits for a beacon. One that fails costs no more than a change that starts again.
  const timer = setTimeout(() => {
    const start = Buffer.concat([BEACON_PREFIX, sharedPartOf(store.internals.sessionId(session))]);
    inSessionWith(store, start, shine).catch(() => {});
  }, HEARTBEAT_MS);
  try {
    return await code();
  } finally {
    clearTimeout(timer);
    stop.abort();
  }
}

/** Runs `$currentOp` with these options. On a cluster that takes the `inprog` privilege, unless they have `localOps`. */
export function listOperations<T extends object>(store: Store, $currentOp: Fields, stages: Pipeline): Promise<T[]> {
  const { autoEncryption } = store.client.options;
  // The driver's own refusal has no code, and would pass for a fault that another try can mend.
  if (autoEncryption && !autoEncryption.bypassAutoEncryption) {
    const message = 'A client with autoEncryption cannot run $currentOp.';
    return Promise.reject(new store.driver.MongoServerError({ message, code: COMMAND_NOT_SUPPORTED }));
  }
  const options = { ...PLAIN_TYPES, readPreference: 'primary', readConcern: { level: 'local' } } as const;
  return store.client
    .db('admin')
    .aggregate<T>([{ $currentOp }, ...stages], options)
    .toArray();
}

/** The same, or if the user may not see so much, its own operations on the server or router that it asks. */
export function listVisibleOperations<T extends object>(store: Store, wanted: Fields, stages: Pipeline): Promise<T[]> {
  const own = { ...wanted, allUsers: false, localOps: store.topology === 'sharded cluster' };
  return listOperations<T>(store, wanted, stages).catch((error) =>
    isNotAllowed(error) ? listOperations<T>(store, own, stages) : Promise.reject(error),
  );
}

/** An open transaction as `$currentOp` shows it. On a cluster there is one for each shard that takes part. */
interface Activity {
  readonly lsid: { id: mongo.Binary };
  readonly active: boolean;
  readonly transaction: { parameters: { txnNumber: number }; timeActiveMicros: number };
}

async function markedTransactions(store: Store): Promise<Activity[]> {
  const open = { $match: { lsid: { $exists: true }, 'transaction.parameters': { $exists: true } } };
  const all = await listVisibleOperations<Activity>(store, { idleSessions: true }, [open]);
  const isMarked = ({ lsid }: Activity) =>
    [PREFIX, BEACON_PREFIX].some((prefix) => prefix.equals(lsid.id.buffer.subarray(0, prefix.length)));
  return all.filter(isMarked);
}

/** `seen` has, by session, what its transaction had done when last seen, and since when. */
const watchOf = perOwner(() => ({
  lookedAt: performance.now(),
  seen: new Map<string, { progress: string; since: number }>(),
}));

async function look(store: Store, watch: ReturnType<typeof watchOf>): Promise<void> {
  const sessions = groupBy(await markedTransactions(store), ({ lsid }) => sharedPartOf(lsid.id).toString('hex'));
  const [now, earlier, dead] = [performance.now(), watch.seen, [] as object[]];
  watch.seen = new Map();
  for (const [key, parts] of sessions) {
    if (parts.some(({ active }) => active)) continue;
    const progress = `${parts.map(({ transaction: t }) => `${t.parameters.txnNumber} ${t.timeActiveMicros}`).sort()}`;
    const before = earlier.get(key);
    const since = before?.progress === progress ? before.since : now;
    watch.seen.set(key, { progress, since });
    if (now - since >= DEAD_AFTER_MS) dead.push(...parts.map(({ lsid }) => ({ id: lsid.id })));
  }
  if (dead.length > 0) await store.client.db('admin').command({ killSessions: dead });
}

/** For a writer that has found its tree taken. It looks at most once a second, however many are waiting. */
export async function endDeadTransactions(store: Store): Promise<void> {
  if (store.topology === 'standalone') return;
  const watch = watchOf(store.client);
  if (performance.now() - watch.lookedAt < HEARTBEAT_MS * 0.9) return;
  watch.lookedAt = performance.now();
  const leaveItToTheServer = () => {};
  // A look that gets no reply must not hold the writer up.
  await Promise.race([look(store, watch).catch(leaveItToTheServer), sleep(HEARTBEAT_MS, undefined, { ref: false })]);
}
