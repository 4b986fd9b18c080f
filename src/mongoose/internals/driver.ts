/** The driver's private members. */

import { createRequire } from 'node:module';
import type { mongo } from 'mongoose';
import type { Session } from '../../engine/store/driver.js';
import { hasLabel, TRANSIENT_LABEL } from '../../engine/store/server-errors.js';
import type { DriverInternals } from '../../engine/store/store.js';
import type { Fields } from '../../engine/store/values.js';
import { type AnyModel, assertPresent, inside } from './types.js';

const WIRE_VERSION_OF_8 = 25;

export const driverInternals: DriverInternals = {
  sessionId: (session) => session.id?.id as mongo.Binary,
  setSessionId: (session, id) => void Object.assign(session.id ?? {}, { id }),
  transactionOf: (session) => inside(session).transaction,
  onFetch(cursor, watch) {
    const { next } = cursor;
    // Every way to read a cursor goes through `next`, which sends a command when it has nothing left.
    cursor.next = () => (cursor.bufferedCount() > 0 ? next.call(cursor) : watch(next.call(cursor)));
  },
};

/** These can be seen only on a client that is connected. It sends no command. */
export function assertDriverSupported(model: AnyModel, client: mongo.MongoClient): void {
  const session = client.startSession();
  const { serverSession, transaction } = inside(session);
  const pieces = {
    'ClientSession#serverSession': serverSession?.id === session.id && driverInternals.sessionId(session)?.buffer,
    'ClientSession#transaction':
      typeof transaction?.isStarting === 'boolean' && transaction.state && transaction.options,
    'MongoClient#topology': inside(client).topology?.description?.servers,
    'AbstractCursor#bufferedCount': model.base.mongo.AbstractCursor.prototype.bufferedCount,
  };
  void session.endSession();
  assertPresent(model, pieces);
}

/** The driver does not export this class. It stands beside `BulkWriteResult`, unless a bundler has joined the modules. */
export function driverWriteError(model: AnyModel): (new (details: object) => object) | undefined {
  const { BulkWriteResult } = inside(model.base).driver.get();
  const modules = Object.entries(createRequire(process.execPath).cache ?? {});
  const isBeside = ([path, loaded]: (typeof modules)[number]) =>
    path.endsWith('common.js') && loaded?.exports?.BulkWriteResult === BulkWriteResult;
  return modules.find(isBeside)?.[1]?.exports.WriteError;
}

/** What the driver has learnt of the servers by itself, so that a read need not ask. */
export function serversOf(client: mongo.MongoClient) {
  const { description, clusterTime } = inside(client).topology ?? {};
  const servers: { type: string; arbiters: string[]; maxWireVersion: number }[] = [
    ...(description?.servers.values() ?? []),
  ];
  const has = (pattern: RegExp) => servers.some(({ type }) => pattern.test(type));
  const isRouted = /Sharded|LoadBalanced/.test(description?.type) || has(/Mongos/);
  return {
    isRouted,
    /** A standalone server has no cluster time, and so no snapshots. */
    hasSnapshots: clusterTime != null && !has(/Standalone/),
    hasSecondary: isRouted || has(/RSSecondary/),
    isOnlySecondary: description?.type === 'Single' && has(/RSSecondary/),
    hasArbiter: servers.some(({ arbiters }) => arbiters.length > 0),
    /** Whether a transaction leaves the cluster time ahead of its last write. */
    skipsTimes: servers.some(({ type, maxWireVersion }) => type === 'RSPrimary' && maxWireVersion < WIRE_VERSION_OF_8),
    /** The latest time that any reply to this client has carried. */
    clusterTime: clusterTime?.clusterTime as mongo.Timestamp | undefined,
    /** The same with its signature, by which a server that has not heard of that time accepts it. */
    signedTime: clusterTime as mongo.ClusterTime | undefined,
  };
}

/** The driver keeps only the level of a plain object, and sends what an instance of its own class holds. */
export function readConcernWith(driver: typeof mongo, level: string, more: Fields): mongo.ReadConcern {
  const fields = { level, ...more };
  const concern = Object.assign(new driver.ReadConcern(level as mongo.ReadConcernLevel), fields);
  return Object.defineProperty(concern, 'toJSON', { value: () => ({ ...fields }) });
}

const refusedCommits = new WeakSet<object>();
const followed = new WeakSet<Session>();

/** Returns what tells, without a command, whether the session's open transaction has since ended without its writes. */
export function followTransaction(session: Session): () => boolean {
  const { transaction } = inside(session);
  if (!followed.has(session)) {
    followed.add(session);
    const { commitTransaction } = session;
    // The driver counts a transaction as committed even if the server has turned the commit down.
    session.commitTransaction = (...args) => {
      const committing = inside(session).transaction;
      return commitTransaction.apply(session, args).catch((error) => {
        if (hasLabel(error, TRANSIENT_LABEL)) refusedCommits.add(committing);
        throw error;
      });
    };
  }
  return () => transaction.state === 'TRANSACTION_ABORTED' || refusedCommits.has(transaction);
}
