/** What lies between a model and the driver. */
import { Writable } from 'node:stream';
import type { mongo } from 'mongoose';
import type { Session } from '../../engine/store/driver.js';
import { type Fields, omit } from '../../engine/store/values.js';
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
