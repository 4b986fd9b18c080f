/** Learns from a collection's indexes and rows how the application has set the plugin up. */
import { isDeepStrictEqual } from 'node:util';
import type { mongo } from 'mongoose';
import { PLAIN_PARENT } from '../files/columns.js';
import { BadCall, listed, quoted } from '../files/errors.js';
import type { Fields } from '../files/sheet.js';

export const SORT_KEY = 'treeInfo.sortKey';
const DEFAULT_PARENT = 'parentId';
const SAMPLE = 200;

export interface Layout {
  readonly parentField: string;
  readonly scopeFields: readonly string[];
}

export interface LayoutOptions {
  readonly parentField?: string | undefined;
  readonly scopeField?: readonly string[] | undefined;
}

async function hasRow(nodes: mongo.Collection, withField = '_id'): Promise<boolean> {
  return (await nodes.findOne({ [withField]: { $exists: true } }, { projection: { _id: 1 } })) !== null;
}

/** With no schema to check against, a mistyped field would pass for one that is empty everywhere. */
export async function requireFields(nodes: mongo.Collection, fields: readonly string[], flag: string): Promise<void> {
  for (const field of fields) {
    if (!(await hasRow(nodes, field)) && (await hasRow(nodes)))
      throw new BadCall(`${flag} names ${quoted(field)}, but no row has that field.`);
  }
}

/** The fields ahead of the sort key in each index that could be the plugin's, shortest first. */
function prefixesOf(indexes: readonly mongo.IndexDescriptionInfo[]): string[][] {
  return indexes
    .map(({ key }) => Object.keys(key))
    .filter((fields) => fields.pop() === SORT_KEY && !fields.some((field) => field.startsWith('treeInfo.')))
    .sort((a, b) => a.length - b.length);
}

/** The fields that hold the last id of a node's path or, in a tree that is not built, are named like a parent. */
async function parentFieldsInRows(nodes: mongo.Collection): Promise<string[]> {
  const children = await nodes.find({ 'treeInfo.path.0': { $exists: true } }, { limit: SAMPLE }).toArray();
  const votes = new Map<string, number>();
  for (const { _id, ...row } of children) {
    for (const [field, value] of Object.entries(row))
      if (isDeepStrictEqual(value, Object(row.treeInfo.path).at?.(-1))) votes.set(field, (votes.get(field) ?? 0) + 1);
  }
  const most = Math.max(...votes.values());
  if (votes.size > 0) return [...votes.keys()].filter((field) => votes.get(field) === most);
  // Roots come first, and may lack the field.
  const ends = ([1, -1] as const).map((_id) => nodes.find({}, { sort: { _id }, limit: SAMPLE }).toArray());
  const fields = new Set((await Promise.all(ends)).flat().flatMap(Object.keys));
  return [...fields].filter((field) => PLAIN_PARENT.test(field));
}

async function parentFieldOf(nodes: mongo.Collection, indexed: readonly string[], given?: string): Promise<string> {
  if (indexed.length > 0 && given !== undefined && !indexed.includes(given))
    throw new BadCall(`--parent-field is ${quoted(given)}, but the indexes have ${listed(indexed)}. Leave it out.`);
  if (indexed.length === 1 || (indexed.length > 1 && given !== undefined)) return given ?? (indexed[0] as string);

  const inRows = await parentFieldsInRows(nodes);
  if (given !== undefined) {
    const isFlatList = given === DEFAULT_PARENT && inRows.length === 0;
    if (!isFlatList) await requireFields(nodes, [given], '--parent-field');
    return given;
  }
  const found = indexed.length > 0 ? indexed.filter((field) => inRows.includes(field)) : inRows;
  if (found.length === 1) return found[0] as string;
  if (found.length > 1 || indexed.length > 0) {
    const choices = listed(found.length > 1 ? found : indexed);
    throw new BadCall(`${choices} could each be the parent field. Choose one with --parent-field.`);
  }
  if (!(await hasRow(nodes)) || (await hasRow(nodes, DEFAULT_PARENT))) return DEFAULT_PARENT;
  throw new BadCall(
    `${quoted(nodes.collectionName)} has no tree indexes, and no field that is known as the parent. ` +
      `Name it with --parent-field, which for a flat list is ${DEFAULT_PARENT}.`,
  );
}

/** Nodes that were restored without their indexes may be many trees, which a rebuild would merge into one. */
async function refuseHiddenScope(nodes: mongo.Collection, parentField: string): Promise<void> {
  const firstRoots = await nodes.find({ 'treeInfo.nv': 1, 'treeInfo.dv': 1 }, { limit: SAMPLE }).toArray();
  if (firstRoots.length < 2) return;
  const child = await nodes.findOne({ [parentField]: { $in: firstRoots.map(({ _id }) => _id) } });
  const root = firstRoots.find(({ _id }) => isDeepStrictEqual(_id, child?.[parentField]));
  // A scope's value is one that a node shares with the first root of its tree, which is known only for a child.
  const others = child ? [child] : await nodes.find({ 'treeInfo.nv': { $gt: 1 } }, { limit: 1 }).toArray();
  const sharedBy = (rows: Fields[], field: string, value: unknown) =>
    rows.filter((row) => isDeepStrictEqual(row[field], value)).length;
  const suspects = [...new Set(firstRoots.flatMap(Object.keys))].filter(
    (field) =>
      !['_id', 'treeInfo'].includes(field) &&
      sharedBy(firstRoots, field, firstRoots[0]?.[field]) < firstRoots.length &&
      others.every((other) => field in other && sharedBy(root ? [root] : firstRoots, field, other[field]) > 0),
  );
  if (suspects.length > 0) {
    throw new BadCall(
      `The collection has no tree indexes, and seems to hold several trees, told apart by ${listed(suspects)}. ` +
        `Name that field with --scope-field, or pass --scope-field "" if it is one tree.`,
    );
  }
}

export async function findLayout(
  nodes: mongo.Collection,
  indexes: readonly mongo.IndexDescriptionInfo[],
  options: LayoutOptions,
): Promise<Layout> {
  // The plugin has one index on the scope and one on the scope and the parent. The application may have more like them.
  const prefixes = prefixesOf(indexes);
  const isPrefix = (fields: readonly string[]) => prefixes.some((prefix) => isDeepStrictEqual(prefix, fields));
  const pairs = prefixes.filter((fields) => fields.length > 0 && isPrefix(fields.slice(0, -1)));
  // The index of depths has the scope alone, which tells the parent from a field that siblings are ordered by.
  const isScope = (fields: readonly string[]) =>
    indexes.some(({ key }) => isDeepStrictEqual(Object.keys(key), [...fields, 'treeInfo.depth', SORT_KEY]));
  const confirmed = pairs.filter((fields) => isScope(fields.slice(0, -1)));
  const paired = confirmed.length > 0 ? confirmed : pairs;
  const indexed = [...new Set(paired.map((fields) => fields.at(-1) as string))];
  const parentField = await parentFieldOf(nodes, indexed, options.parentField);

  const withParent = (paired.length > 0 ? paired : prefixes).filter((fields) => fields.at(-1) === parentField);
  const scopes = withParent.length > 0 ? withParent.map((fields) => fields.slice(0, -1)) : prefixes.slice(0, 1);
  const given = options.scopeField?.filter((field) => field !== '');
  if (scopes.length === 0) {
    if (given) await requireFields(nodes, given, '--scope-field');
    else await refuseHiddenScope(nodes, parentField);
    return { parentField, scopeFields: given ?? [] };
  }
  const fitting = scopes.filter((fields) => !given || isDeepStrictEqual(fields.toSorted(), given.toSorted()));
  if (fitting.length === 1) return { parentField, scopeFields: fitting[0] as string[] };
  const inIndexes = scopes.map((fields) => listed(fields) || 'no scope').join(' or ');
  throw new BadCall(
    given
      ? `--scope-field is ${listed(given) || 'empty'}, but the indexes have ${inIndexes}. Leave it out.`
      : `The indexes have ${inIndexes}. Choose with --scope-field.`,
  );
}
