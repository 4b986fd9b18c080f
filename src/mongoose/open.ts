/** From a Mongoose model to the store that the lower layers work on. */

import { types } from 'node:util';
import type { mongo, Schema } from 'mongoose';
import { PLAIN_TYPES } from '../engine/store/driver.js';
import { storedIndexes } from '../engine/store/indexes.js';
import { Layout } from '../engine/store/layout.js';
import { freshRead } from '../engine/store/reader.js';
import { isNotAllowed } from '../engine/store/server-errors.js';
import type { Store } from '../engine/store/store.js';
import { overlaps } from '../engine/store/values.js';
import { cannotEncryptQueryably, cannotExpire, invalidOption, unsupportedWrite } from '../errors.js';
import { Tally } from './bulk-result.js';
import { historyNameOf } from './history.js';
import {
  type AnyModel,
  assertDriverSupported,
  driverInternals,
  hasDeleteHooks,
  isBuffering,
  logCommand,
} from './internals/index.js';
import { settingsOf } from './settings.js';
import { touchOf } from './touch.js';
import { trashNameOf } from './trash.js';

interface Opened {
  readonly collection: object;
  client?: mongo.MongoClient;
  store?: Promise<Store>;
  layout: Layout;
  cautiousLayout: Layout;
}

const opened = new WeakMap<AnyModel, Opened>();

/** For a role that may not list collections. Filters that are right under a collation are right without one too. */
const UNKNOWN_OPTIONS: mongo.Document = { collation: { locale: 'unknown' } };

const RESERVED_DATABASES = ['admin', 'config', 'local'];

/** The model that sees nodes of every type. */
export function baseModelOf(model: AnyModel): AnyModel {
  if (model.baseModelName === undefined) return model;
  const base = model.db.models[model.baseModelName];
  return base?.collection.collectionName === model.collection.collectionName ? base : model;
}

function schemaCollation(model: AnyModel): mongo.CollationOptions | undefined {
  return model.schema.get('collation');
}

function layoutFor(model: AnyModel, collation: mongo.CollationOptions | undefined): Layout {
  const { parentField, scope, history } = settingsOf(model);
  return new Layout(parentField, scope, collation !== undefined && collation.locale !== 'simple', history?.fields);
}

function entryOf(model: AnyModel): Opened {
  const known = opened.get(model);
  if (known && known.collection === model.collection) return known;
  const layout = layoutFor(model, schemaCollation(model));
  const entry = { collection: model.collection, layout, cautiousLayout: layout.collated() };
  opened.set(model, entry);
  return entry;
}

export function layoutOf(model: AnyModel): Layout {
  return entryOf(baseModelOf(model)).layout;
}

/** For a read that does not open the store. Until something has, the collection may have a collation of its own. */
export function cautiousLayoutOf(model: AnyModel): Layout {
  return entryOf(baseModelOf(model)).cautiousLayout;
}

function recordsNameOf(model: AnyModel): string {
  return `${model.collection.collectionName}_trees`;
}

/**
 * Creates the companion collections ahead of time, where Mongoose has created the model's own. The first write would
 * create them too, but inside a caller's transaction that can cost a retry.
 */
export async function createRecords(model: AnyModel): Promise<void> {
  const autoCreate = model.schema.get('autoCreate') ?? model.db.config.autoCreate ?? model.base.get('autoCreate');
  if (autoCreate === false || model.baseModelName !== undefined) return;
  const leaveItToTheFirstWrite = () => {};
  const { history, trash } = settingsOf(model);
  for (const name of [
    recordsNameOf(model),
    history ? historyNameOf(model) : [],
    trash ? trashNameOf(model) : [],
  ].flat())
    await model.db.db?.createCollection(name).catch(leaveItToTheFirstWrite);
}

export const isConnected = (model: AnyModel) => !isBuffering(model) && model.db.db !== undefined;

/** Any command waits for the connection, or fails, in just the way that the application has set Mongoose up to. */
export async function waitForConnection(model: AnyModel): Promise<void> {
  await model.collection.findOne({ _id: null as never });
}

export async function openStore(someModel: AnyModel): Promise<Store> {
  const model = baseModelOf(someModel);
  if (!isConnected(model)) await waitForConnection(model);
  const entry = entryOf(model);
  const client = model.db.getClient();
  if (!entry.store || entry.client !== client) {
    entry.client = client;
    entry.store = describeStore(model, client).then(
      (store) => {
        entry.layout = store.layout;
        entry.cautiousLayout = store.layout;
        return store;
      },
      (error) => {
        entry.store = undefined;
        throw error;
      },
    );
  }
  return entry.store;
}

/** Asked afresh each time, as a collection can be sharded at any moment. Without the right to ask, the schema tells. */
async function shardKeyOf(model: AnyModel, client: mongo.MongoClient): Promise<string[]> {
  const _id = `${model.db.name}.${model.collection.collectionName}`;
  const collections = client.db('config').collection<{ _id: string; key: object }>('collections');
  const key = await collections.findOne({ _id }, freshRead()).then(
    (found) => found?.key,
    () => model.schema.get('shardKey'),
  );
  return Object.keys(key ?? {});
}

async function describeStore(model: AnyModel, client: mongo.MongoClient): Promise<Store> {
  const { maxDepth, gaps, lockTimeoutMs, transactions, scope, history, trash, ...rules } = settingsOf(model);
  // Checked only now, as a discriminator may have the field.
  const schemas = [model, ...Object.values(model.discriminators ?? {})].map(({ schema }) => schema);
  const isStored = (field: string) => (schema: Schema) =>
    ['real', 'nested'].includes(schema.pathType(field)) || schema.path(field) || schema.get('strict') === false;
  const misspelt = history?.fields?.find((field) => !schemas.some(isStored(field)));
  if (misspelt) throw invalidOption(`${model.modelName} has no path "${misspelt}", which the history's fields name.`);
  if (trash && client.options.autoEncryption)
    throw invalidOption(
      'The trash would hold what autoEncryption has decrypted as plain text. Leave the option trash out.',
    );
  const holdsScope = (path: string) => scope.some((field) => overlaps(field, path));
  const db = model.db.db as mongo.Db;
  const name = model.collection.collectionName;
  const nodes = model.collection as unknown as Store['nodes'];
  const collation = schemaCollation(model);
  const server = await db.command({ hello: 1 }, { ...PLAIN_TYPES, readPreference: 'primary' });
  assertDriverSupported(model, client);
  const collectionOptions = () =>
    db
      .listCollections({ name }, { ...PLAIN_TYPES, nameOnly: false, readPreference: 'primary' })
      .toArray()
      .then(
        ([info]): mongo.Document => info?.options ?? {},
        (error) => (isNotAllowed(error) ? UNKNOWN_OPTIONS : Promise.reject(error)),
      );
  const [options, indexes] = await Promise.all([collectionOptions(), storedIndexes({ nodes })]);
  const kind = ['capped', 'timeseries'].find((option) => options[option]);
  if (kind) throw invalidOption(`treePlugin does not work on "${name}", a ${kind} collection. Use an ordinary one.`);
  if (options.encryptedFields || client.options.autoEncryption?.encryptedFieldsMap?.[`${db.databaseName}.${name}`])
    throw cannotEncryptQueryably();
  const expiry = [...(indexes ?? []), { ...options, name: '_id_' }].find((index) => 'expireAfterSeconds' in index);
  const topology = server.msg === 'isdbgrid' ? 'sharded cluster' : server.setName ? 'replica set' : 'standalone';
  const commandOptions = { ...db.bsonOptions, ...PLAIN_TYPES, readPreference: model.base.mongo.ReadPreference.primary };
  return {
    driver: model.base.mongo,
    internals: driverInternals,
    client,
    namespace: `${db.databaseName}.${name}`,
    nodes,
    records: model.db.collection(recordsNameOf(model)) as unknown as Store['records'],
    history: history && (model.db.collection(historyNameOf(model)) as unknown as Store['history']),
    trash: model.db.collection(trashNameOf(model)) as unknown as Store['trash'],
    usesTrash: trash,
    hasCallbacks: () =>
      Boolean(rules.canNest || rules.beforeMove || (rules.deleteHooks ?? hasDeleteHooks(model.schema))),
    assertChangeable() {
      if (RESERVED_DATABASES.includes(db.databaseName)) {
        throw unsupportedWrite(
          `A tree cannot be changed in the "${db.databaseName}" database, where the server restricts writes. Name another database in the connection string.`,
        );
      }
      if (!expiry) return;
      // The next call looks again, as the index may have been dropped by then.
      entryOf(model).store = undefined;
      throw cannotExpire(`Drop the index "${expiry.name}" of "${name}"`);
    },
    command(command, session) {
      logCommand(model, command);
      return db.command(command, { session, ...commandOptions }) as never;
    },
    awaitReply: (reply) => reply,
    bulkWriteError(failure) {
      const tally = new Tally(model);
      tally.failures.push(failure);
      return tally.error();
    },
    layout: layoutFor(model, collation ?? options.collation),
    collation: collation ? { collation } : {},
    topology,
    transactions,
    usesTransactions: transactions !== false && topology !== 'standalone',
    isShardedByScope: async () => topology === 'sharded cluster' && (await shardKeyOf(model, client)).some(holdsScope),
    async validator() {
      const { validator: filter = {}, validationLevel, validationAction } = await collectionOptions();
      const refuses = Object.keys(filter).length > 0 && validationLevel !== 'off' && validationAction !== 'warn';
      return refuses ? { filter, sparesInvalidRows: validationLevel === 'moderate' } : undefined;
    },
    touch: () => touchOf(model),
    maxDepth,
    gaps,
    lockTimeoutMs,
    builtTrees: new Set(),
    memory: { comparedTrees: new Set(), canNestQueries: types.isAsyncFunction(rules.canNest) },
  };
}
