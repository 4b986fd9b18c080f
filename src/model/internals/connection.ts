/** What lies between a model and the driver. */
import { createRequire } from 'node:module';
import { Writable } from 'node:stream';
import type { mongo } from 'mongoose';
import type { Session } from '../../store/driver.js';
import { type Fields, omit } from '../../store/values.js';
import { type AnyModel, inside } from './types.js';

export function ambientSession(model: AnyModel): Session | undefined {
  return inside(model.base).transactionAsyncLocalStorage?.getStore()?.session;
}

export function isBuffering(model: AnyModel): boolean {
  return inside(model.collection).buffer === true;
}

/** Shows a command that goes past the collections in Mongoose's `debug` log, as if one of them had sent it. */
export function logCommand(model: AnyModel, command: Fields): void {
  const debug = inside(model.db).options?.debug ?? model.base.get('debug');
  if (!debug) return;
  const [[method, name]] = Object.entries(command) as [[string, string]];
  const [collection, args] = [inside(model.db.collection(name)), [omit(command, method)]];
  if (typeof debug === 'function') debug.call(collection, name, method, ...args);
  else if (debug instanceof Writable) collection.$printToStream(name, method, args, debug);
  else collection.$print(name, method, args, debug.color ?? true, debug.shell, debug.timestamp);
}

export function newBulkWriteResult(model: AnyModel, raw: Fields): mongo.BulkWriteResult {
  return new (inside(model.base).driver.get().BulkWriteResult)(raw, false);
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
  const servers: { type: string; arbiters: string[] }[] = [...(description?.servers.values() ?? [])];
  const has = (pattern: RegExp) => servers.some(({ type }) => pattern.test(type));
  const isRouted = /Sharded|LoadBalanced/.test(description?.type) || has(/Mongos/);
  return {
    isRouted,
    /** A standalone server has no cluster time, and so no snapshots. */
    hasSnapshots: clusterTime != null && !has(/Standalone/),
    hasSecondary: isRouted || has(/RSSecondary/),
    isOnlySecondary: description?.type === 'Single' && has(/RSSecondary/),
    hasArbiter: servers.some(({ arbiters }) => arbiters.length > 0),
    /** The latest time that any reply to this client has carried. */
    clusterTime: clusterTime?.clusterTime as mongo.Timestamp | undefined,
  };
}

/** The driver keeps only the level of a plain object, and sends what an instance of its own class holds. */
export function readConcernWith(driver: typeof mongo, level: string, more: Fields): mongo.ReadConcern {
  const fields = { level, ...more };
  const concern = Object.assign(new driver.ReadConcern(level as mongo.ReadConcernLevel), fields);
  return Object.defineProperty(concern, 'toJSON', { value: () => ({ ...fields }) });
}
