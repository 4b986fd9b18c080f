/** A collection of trees, as far as it can be known without the application's code. */

import { isDeepStrictEqual } from 'node:util';
import mongoose, { type Connection, type mongo } from 'mongoose';
import { type TreeModel, treePlugin } from '../../index.js';
import { BadCall, listed, MAX_LEVELS, quoted } from '../files/errors.js';
import type { Fields } from '../files/sheet.js';
import { findLayout, type Layout, type LayoutOptions, SORT_KEY } from './layout.js';
import { readScope, requireWholeScope } from './scope.js';
import { schemaTypeOf } from './types.js';

export interface CollectionOptions extends LayoutOptions {
  readonly collection: string;
  readonly scope?: readonly string[] | undefined;
  readonly gaps?: boolean | undefined;
}

export interface Trees extends Layout {
  readonly connection: Connection;
  readonly nodes: mongo.Collection;
  readonly indexes: readonly mongo.IndexDescriptionInfo[];
  /** Whether the collection has a history, which the command then adds to. */
  readonly history: boolean;
  /** Whether it has a trash, to which the command's deletes then go. */
  readonly trash: boolean;
  /** That of the tree's indexes, which only a query with the same one can use. */
  readonly collation: mongo.CollationOptions | undefined;
  /** The values given with `--scope`, and the filter that selects their nodes. */
  readonly scope: Fields;
  readonly filter: Fields;
  readonly gaps: boolean | undefined;
}

export type Model = TreeModel<Fields & { _id: unknown }>;

const COMPANION = /_(trees|tree_history|tree_trash)$/;

async function noSuchCollection(db: mongo.Db, name: string): Promise<BadCall> {
  const all = await db.listCollections({}, { nameOnly: true, authorizedCollections: true }).toArray();
  const names = all.map((collection) => collection.name).sort();
  const own = names.filter((other) => !COMPANION.test(other) || !names.includes(other.replace(COMPANION, '')));
  const hint = own.length > 0 ? `It has ${listed(own)}.` : 'It is empty: does the URI name the right one?';
  return new BadCall(`The database ${quoted(db.databaseName)} has no collection ${quoted(name)}. ${hint}`);
}

/** Under a collation "a" can equal "A", yet each has a tree of its own. */
function exactly(value: unknown): unknown {
  return typeof value === 'string' ? { $eq: value, $regex: `^${value.replace(/[!-/:-@[-^{-~]/g, '\\$&')}\\z` } : value;
}

export async function openTrees(
  connection: Connection,
  options: CollectionOptions,
  { mayBeNew = false, isOneTree = false } = {},
): Promise<Trees> {
  const db = connection.db as mongo.Db;
  const nodes = db.collection(options.collection);
  const indexes = await nodes.indexes().catch(async (error) => {
    if (error.codeName !== 'NamespaceNotFound') throw error;
    if (mayBeNew) return [];
    throw await noSuchCollection(db, options.collection);
  });
  const layout = await findLayout(nodes, indexes, options);
  const scope = await readScope(nodes, layout.scopeFields, options.scope ?? []);
  if (isOneTree) await requireWholeScope(nodes, layout.scopeFields, scope);

  const treeIndex = indexes.find(({ key }) => isDeepStrictEqual(Object.keys(key), [...layout.scopeFields, SORT_KEY]));
  const { version: _, ...rules } = (treeIndex?.collation ?? {}) as Fields;
  const collation = 'locale' in rules ? (rules as unknown as mongo.CollationOptions) : undefined;
  const filter = Object.fromEntries(Object.entries(scope).map(([field, value]) => [field, exactly(value)]));
  if (options.scope && !mayBeNew && !(await nodes.findOne(filter, { collation })))
    throw new BadCall(`No node in ${quoted(options.collection)} has ${options.scope.join(' and ')}.`);
  const has = async (suffix: string) =>
    (
      await db
        .listCollections({ name: options.collection + suffix }, { nameOnly: true, authorizedCollections: true })
        .toArray()
    ).length > 0;
  const [history, trash] = [await has('_tree_history'), await has('_tree_trash')];
  return { ...layout, connection, nodes, history, trash, indexes, collation, scope, filter, gaps: options.gaps };
}

/** The size of the work, for a progress bar. */
export function countNodes({ nodes, filter, collation }: Trees): Promise<number> {
  return Object.keys(filter).length > 0 ? nodes.countDocuments(filter, { collation }) : nodes.estimatedDocumentCount();
}

/** A schema that takes any field. Checks and repairs read the stored ids as they are, so only a writer needs `paths`. */
export function schemaFor(
  { parentField, scopeFields, scope: values, collation, gaps, history, trash }: Trees,
  paths: Fields = {},
  callbacks: Fields = {},
): mongoose.Schema {
  // Only the values of `--scope` are ever cast, so a field without one may have any type.
  const scope = Object.fromEntries(scopeFields.map((field) => [field, schemaTypeOf(values[field])]));
  const schema = new mongoose.Schema({ ...scope, ...paths } as mongoose.SchemaDefinition, {
    strict: false,
    id: false,
    minimize: false,
    versionKey: false,
    suppressReservedKeysWarning: true,
    ...(collation && { collation }),
  }) as mongoose.Schema;
  return schema.plugin(treePlugin, {
    ...callbacks,
    parentField,
    scope: scopeFields,
    gaps,
    history,
    trash,
    maxDepth: MAX_LEVELS,
  });
}

export function modelFor(trees: Trees, schema = schemaFor(trees)): Model {
  return trees.connection.model('Node', schema, trees.nodes.collectionName) as unknown as Model;
}

/** The plugin's indexes that the collection lacks, under whatever name. */
export function missingIndexes({ indexes }: Trees, model: Model): mongo.IndexSpecification[] {
  const isThere = (fields: object) =>
    indexes.some(({ key }) => isDeepStrictEqual(Object.keys(key), Object.keys(fields)));
  return model.schema.indexes().flatMap(([fields]) => (isThere(fields) ? [] : [fields as mongo.IndexSpecification]));
}

export async function createIndexes({ nodes, collation }: Trees, wanted: readonly mongo.IndexSpecification[]) {
  for (const fields of wanted) await nodes.createIndex(fields, collation ? { collation } : {});
}
