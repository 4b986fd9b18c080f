/** The `history` option on a model: its collection, the indexes of that, and a caller's `meta`. */

import type { mongo } from 'mongoose';
import { HISTORY_INDEXES } from '../engine/history/entry.js';
import { isNotAllowed, serverCode } from '../engine/store/server-errors.js';
import { invalidOption } from '../errors.js';
import { type AnyModel, wrap } from './internals/index.js';
import { type HistorySettings, settingsOf } from './settings.js';

const INDEX_NOT_FOUND = 27;
const INDEX_OPTIONS_CONFLICT = 85;
const MOST_META_BYTES = 100_000;

export function historyNameOf(model: AnyModel): string {
  return `${model.collection.collectionName}_tree_history`;
}

export function requireHistory(model: AnyModel, what: string): void {
  if (!settingsOf(model).history)
    throw invalidOption(
      `${what} needs a history, which ${model.modelName} does not keep. Set the option history: true.`,
    );
}

/** A copy, as the value may change while the call waits. One that cannot be stored must not fail a batch of others. */
export function metaFor(model: AnyModel): unknown {
  const meta = settingsOf(model).history?.meta?.();
  if (meta === undefined) return undefined;
  const { BSON } = model.base.mongo;
  try {
    if (['function', 'symbol'].includes(typeof meta) || typeof Object(meta).then === 'function')
      throw new Error('It is a promise, a function or a symbol.');
    const bytes = BSON.serialize({ meta }, { checkKeys: true, ignoreUndefined: true });
    if (bytes.length > MOST_META_BYTES) throw new Error(`It has more than ${MOST_META_BYTES} bytes.`);
    return BSON.deserialize(bytes).meta;
  } catch (cause) {
    const message = `The history's meta() must return a small value that MongoDB can store. ${Object(cause).message}`;
    throw Object.assign(invalidOption(message), { cause });
  }
}

async function createIndexes(model: AnyModel, { expireAfterSeconds }: HistorySettings): Promise<void> {
  const name = historyNameOf(model);
  const entries = model.db.collection(name);
  for (const fields of HISTORY_INDEXES) await entries.createIndex(fields);
  if (expireAfterSeconds === undefined) return;
  const create = () => entries.createIndex({ at: 1 }, { expireAfterSeconds });
  await create().catch(async (error) => {
    if (serverCode(error) !== INDEX_OPTIONS_CONFLICT) throw error;
    const change = { collMod: name, index: { keyPattern: { at: 1 }, expireAfterSeconds } };
    await (model.db.db as mongo.Db).command(change).catch(async (refusal) => {
      if (!isNotAllowed(refusal)) throw refusal;
      // A user with only `readWrite` may still build the index anew. Another process may have dropped it just now.
      await entries
        .dropIndex('at_1')
        .catch((gone) => (serverCode(gone) === INDEX_NOT_FOUND ? undefined : Promise.reject(gone)));
      await create();
    });
  });
}

/** `autoIndex`, `createIndexes` and `syncIndexes` all build a model's indexes through `ensureIndexes`. */
export function addHistoryIndexes(model: AnyModel, history: HistorySettings): void {
  wrap(model, 'ensureIndexes', async (self: AnyModel, own: (...args: unknown[]) => Promise<unknown>, ...args) => {
    const result = await own(...args);
    await createIndexes(self, history);
    return result;
  });
}
