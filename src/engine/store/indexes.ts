/** The tree's indexes. They are no part of the format, so a collection may have these, an earlier release's, or none. */

import type { mongo } from 'mongoose';
import { PLAIN_TYPES } from './driver.js';
import { DEPTH, PATH, SORT_KEY } from './place.js';
import type { Store } from './store.js';

export type KeyPattern = Record<string, 1>;

const NAMESPACE_NOT_FOUND = 26;
const UNAUTHORIZED = 13;

const ascending = (...fields: string[]): KeyPattern => Object.fromEntries(fields.map((field) => [field, 1]));

export const indexOfDepths = (scope: readonly string[]) => ascending(...scope, DEPTH, SORT_KEY);

export function treeIndexes(parentField: string, scope: readonly string[]): KeyPattern[] {
  return [
    ascending(...scope, SORT_KEY),
    ascending(...scope, parentField, SORT_KEY),
    ascending(PATH),
    indexOfDepths(scope),
  ];
}

/** Undefined if this user may not list them. It takes no session, as a transaction cannot list indexes. */
export async function storedIndexes({
  nodes,
}: Pick<Store, 'nodes'>): Promise<mongo.IndexDescriptionInfo[] | undefined> {
  try {
    return await (await nodes.listIndexes({ ...PLAIN_TYPES, readPreference: 'primary' })).toArray();
  } catch (error) {
    if (Object(error).code === NAMESPACE_NOT_FOUND) return [];
    if (Object(error).code === UNAUTHORIZED) return undefined;
    throw error;
  }
}

const hasPattern = ({ key }: mongo.IndexDescriptionInfo, pattern: KeyPattern) =>
  `${Object.entries(key)}` === `${Object.entries(pattern)}`;

/** A hidden index serves no query, and a partial one not every node. */
export async function missingIndexes(store: Store): Promise<KeyPattern[]> {
  const usable = (await storedIndexes(store))?.filter((index) => !index.hidden && !index.partialFilterExpression);
  const wanted = treeIndexes(store.layout.parentField, store.layout.scopeFields);
  return usable ? wanted.filter((pattern) => !usable.some((index) => hasPattern(index, pattern))) : [];
}

/** The collection's own collation. If this user may not look, it is taken to be the schema's, which Mongoose gives it. */
export async function collationOfIds(store: Store): Promise<mongo.CollationOptions | undefined> {
  const indexes = await storedIndexes(store);
  return indexes ? indexes.find(({ name }) => name === '_id_')?.collation : store.collation.collation;
}
