/** The `history` option on a model: its collection, the indexes of that, a caller's `meta`, and the entries of a caller. */

import { AsyncLocalStorage } from 'node:async_hooks';
import type { mongo } from 'mongoose';
import type { Context } from '../engine/changes/context.js';
import { HISTORY_INDEXES, shown } from '../engine/history/entry.js';
import type { StoredEntry } from '../engine/plan/steps.js';
import { asStored } from '../engine/store/driver.js';
import type { Entry } from '../engine/store/entry.js';
import { isNotAllowed, serverCode } from '../engine/store/server-errors.js';
import { invalidOption } from '../errors.js';
import { type AnyModel, followTransaction } from './internals/index.js';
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

export async function createHistoryIndexes(
  model: AnyModel,
  { expireAfterSeconds, fields = [] }: HistorySettings,
): Promise<void> {
  const name = historyNameOf(model);
  const entries = model.db.collection(name);
  for (const keys of HISTORY_INDEXES) await entries.createIndex(keys);
  if (fields.length > 0) await entries.createIndex({ tree: 1, edited: 1, seq: -1 });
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

interface Collector {
  readonly collection: object;
  readonly outer: Collector | undefined;
  readonly found: { entry: Entry; isTakenBack?: () => boolean }[];
}

// Entered only by `collectChanges`, because tracking async context slows every promise in the process.
const collectors = new AsyncLocalStorage<Collector>();

/** An entry as `getHistory` would return it. The ids of restored nodes are in the driver's wrappers until then. */
export const asRead = (model: AnyModel, entry: StoredEntry) => shown(asStored(model.base.mongo, entry) as StoredEntry);

/** What hands a call's entries to each `collectChanges` of this collection that the call is made in. */
export function collectorFor(model: AnyModel): Context['collect'] {
  const around: Collector[] = [];
  for (let each = collectors.getStore(); each; each = each.outer)
    if (each.collection === model.collection) around.push(each);
  if (around.length === 0) return undefined;
  return (entry, session) => {
    const isTakenBack = session?.inTransaction() ? followTransaction(session) : undefined;
    for (const { found } of around) found.push({ entry: asRead(model, entry), isTakenBack });
  };
}

export async function collecting<Result>(model: AnyModel, work: () => Result) {
  const collector: Collector = { collection: model.collection, outer: collectors.getStore(), found: [] };
  // A query starts when it is awaited, which has to be inside.
  const result = await collectors.run(collector, async () => await work());
  const entries = collector.found.filter(({ isTakenBack }) => !isTakenBack?.()).map(({ entry }) => entry);
  return { result, entries: entries.sort((a, b) => a.seq - b.seq) };
}
