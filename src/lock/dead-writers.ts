/**
 * Ends the transactions of dead or frozen writers, which the server would keep, with their locks, for a minute.
 *
 * The plugin's own transactions run in sessions whose ids begin with a fixed prefix, and a live one sends a command
 * at least every second. So one with that prefix that has done nothing for several seconds has lost its process.
 */

import type { mongo } from 'mongoose';
import { PLAIN_TYPES, type Session } from '../store/driver.js';
import { getOrAdd, groupBy } from '../store/lists.js';
import { serverCode } from '../store/server-errors.js';
import type { Store } from '../store/store.js';

export const HEARTBEAT_MS = 1000;
const DEAD_AFTER_MS = 5000;
const PREFIX = Buffer.from('rtree\u0001');
const UNAUTHORIZED = 13;

/** Runs `work` in a session that others can tell for the plugin's. The driver's pool gets its own id back. */
export async function inMarkedSession<T>({ client, driver }: Store, work: (session: Session) => Promise<T>) {
  const session = client.startSession();
  const lsid = session.id as mongo.ServerSessionId;
  const { id } = lsid;
  lsid.id = new driver.Binary(Buffer.concat([PREFIX, id.buffer.subarray(PREFIX.length, 16)]), id.sub_type);
  try {
    return await work(session);
  } finally {
    lsid.id = id;
    await session.endSession();
  }
}

/** An open transaction as `$currentOp` shows it. On a cluster there is one for each shard that takes part. */
interface Activity {
  readonly lsid: { id: mongo.Binary };
  readonly active: boolean;
  readonly transaction: { parameters: { txnNumber: number }; timeActiveMicros: number };
}

async function markedTransactions({ client, topology }: Store): Promise<Activity[]> {
  const list = (localOps: boolean) => {
    const open = { $match: { lsid: { $exists: true }, 'transaction.parameters': { $exists: true } } };
    const pipeline = [{ $currentOp: { idleSessions: true, localOps } }, open];
    const options = { ...PLAIN_TYPES, readPreference: 'primary', readConcern: { level: 'local' } } as const;
    return client.db('admin').aggregate<Activity>(pipeline, options).toArray();
  };
  // Without the inprog privilege, a router shows only what went through it.
  const all = await list(false).catch((error) =>
    topology === 'sharded cluster' && serverCode(error) === UNAUTHORIZED ? list(true) : Promise.reject(error),
  );
  return all.filter(({ lsid }) => PREFIX.equals(lsid.id.buffer.subarray(0, PREFIX.length)));
}

interface Watch {
  lookedAt: number;
  /** By session: what its transaction had done when last seen, and since when. */
  seen: Map<string, { progress: string; since: number }>;
}

const watches = new WeakMap<mongo.MongoClient, Watch>();

async function look(store: Store, watch: Watch): Promise<void> {
  const sessions = groupBy(await markedTransactions(store), ({ lsid }) => lsid.id.toString('hex'));
  const [now, earlier, dead] = [performance.now(), watch.seen, [] as object[]];
  watch.seen = new Map();
  for (const [key, parts] of sessions) {
    if (parts.some(({ active }) => active)) continue;
    const progress = `${parts.map(({ transaction: t }) => `${t.parameters.txnNumber} ${t.timeActiveMicros}`).sort()}`;
    const before = earlier.get(key);
    const since = before?.progress === progress ? before.since : now;
    watch.seen.set(key, { progress, since });
    if (now - since >= DEAD_AFTER_MS) dead.push({ id: parts[0]?.lsid.id });
  }
  if (dead.length > 0) await store.client.db('admin').command({ killSessions: dead });
}

/** For a writer that has found its tree taken. It looks at most once a second, however many are waiting. */
export async function endDeadTransactions(store: Store): Promise<void> {
  if (store.topology === 'standalone') return;
  const watch = getOrAdd(watches, store.client, () => ({ lookedAt: performance.now(), seen: new Map() }));
  if (performance.now() - watch.lookedAt < HEARTBEAT_MS * 0.9) return;
  watch.lookedAt = performance.now();
  const leaveItToTheServer = () => {};
  await look(store, watch).catch(leaveItToTheServer);
}
