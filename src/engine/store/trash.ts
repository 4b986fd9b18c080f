/**
 * The trash's collection, which has a document for each node. That of an item's top is its head, and the others are its
 * body. An `_id` is made of the kind, the tree, the change, the item and the node's rank, so every list is a range of
 * that index. It is binary, as no collation has a bearing on that.
 */

import { createHash } from 'node:crypto';
import type { mongo } from 'mongoose';
import { idChunks } from './command-size.js';
import { anyOf, type Filter, type ReadOptions, UNALTERED } from './driver.js';
import type { HistoryPlace } from './entry.js';
import { chunks, compareStrings } from './lists.js';
import type { Row, Tree } from './place.js';
import { FULL_BATCH, freshRead, IDS_PER_QUERY, RANGES_PER_QUERY, type Reader } from './reader.js';
import type { Store } from './store.js';
import { type Fields, omit } from './values.js';

export const TRASH_INDEXES = [{ top: 1 }, { claimedIn: 1 }] as const;

export const HEAD = '00';
export const BODY = '01';
/** In hexadecimal digits. */
const [TREE_LENGTH, ITEM_LENGTH, ID_LENGTH] = [24, 54, 64];

/** A node as it is in the trash. Only a head has its `treeInfo`. */
export interface Copy extends Fields {
  readonly _id: mongo.Binary;
  readonly node: Row;
}

export interface TrashHead extends Copy {
  /** The id of the node. */
  readonly top: unknown;
  readonly from: HistoryPlace;
  readonly size: number;
  readonly deletedAt: Date;
  /** That of the last entry which the delete's change added to the history. */
  readonly seq?: number;
  /** The prefix of its tree, once `emptyTrash` has begun on it. */
  readonly claimedIn?: string;
}

export const hex = (number: number, digits = 8) => Math.ceil(number).toString(16).padStart(digits, '0');

export const prefixOfTree = ({ key }: Tree) => createHash('sha256').update(key).digest('hex').slice(0, TREE_LENGTH);

/** The random `nonce` keeps changes apart even where a restored record has repeated a stamp. */
export const prefixOfChange = (tree: Tree, stamp: number, nonce: string) => prefixOfTree(tree) + hex(stamp, 14) + nonce;

export function trashId({ driver }: Store, digits: string, filler = '0'): mongo.Binary {
  return new driver.Binary(Buffer.from(digits.padEnd(ID_LENGTH, filler), 'hex'));
}

export function startingWith(store: Store, digits: string): Filter {
  return { _id: { $gte: trashId(store, digits), $lte: trashId(store, digits, 'f') } };
}

/** What the ids of an item's head and body have in common. It sorts by age within a tree. */
export function itemOf({ _id }: Pick<Copy, '_id'>): string {
  return _id.toString('hex').slice(HEAD.length, HEAD.length + ITEM_LENGTH);
}

export const cursorOf = (head: TrashHead) => itemOf(head).slice(TREE_LENGTH);
export const isCursor = (value: unknown) =>
  typeof value === 'string' && value.length === ITEM_LENGTH - TREE_LENGTH && /^[\da-f]+$/.test(value);

export async function readCopies({ store, session }: Reader, filter: Filter, options: ReadOptions = {}) {
  return store.trash.find(filter, { ...freshRead(session), sort: { _id: 1 }, ...options });
}

const ASIDE = 'treeInfo of the trash';

/**
 * The heads that match `filter`, newest first, whose nodes meet the conditions. Without `options.projection` they have
 * their whole nodes.
 */
export async function readTrashHeads(
  { store, session }: Reader,
  filter: Filter,
  conditions: readonly Filter[],
  { limit, projection }: Pick<ReadOptions, 'limit' | 'projection'> = {},
): Promise<TrashHead[]> {
  const without = (field: string) => ({ $unsetField: { field, input: '$$ROOT' } });
  // The conditions are about a node, so that is the document while they are tested.
  const test = [
    { $replaceWith: { $mergeObjects: ['$node', { [ASIDE]: without('node') }] } },
    { $match: { $and: conditions } },
    { $replaceWith: { $mergeObjects: [`$${ASIDE}`, { node: without(ASIDE) }] } },
  ];
  const pipeline = [
    { $match: filter },
    { $sort: { _id: -1 } },
    ...(conditions.length > 0 ? test : []),
    ...(limit ? [{ $limit: limit }] : []),
    ...(projection ? [{ $project: projection }] : []),
  ];
  const options = { ...freshRead(session), ...(conditions.length > 0 && store.collation), batchSize: FULL_BATCH };
  return (await store.trash.aggregate<TrashHead>(pipeline, options)).toArray();
}

/** The heads of the items with these tops, newest first. Of their nodes they have only the fields that place them. */
export async function headsOfTops(reader: Reader, ids: readonly unknown[], tree?: Tree): Promise<TrashHead[]> {
  const { store } = reader;
  const fields = [
    'top',
    'from',
    'size',
    'deletedAt',
    'seq',
    'claimedIn',
    ...store.layout.scopeFields.map((field) => `node.${field}`),
  ];
  const options = {
    sort: undefined,
    projection: Object.fromEntries(fields.map((field) => [field, 1])),
    batchSize: FULL_BATCH,
  };
  const found: TrashHead[][] = [];
  for (const some of idChunks(ids, IDS_PER_QUERY)) {
    const filter = { top: { $in: some }, ...(tree && startingWith(store, HEAD + prefixOfTree(tree))) };
    found.push((await (await readCopies(reader, filter, options)).toArray()) as TrashHead[]);
  }
  return found.flat().sort((a, b) => compareStrings(itemOf(b), itemOf(a)));
}

/** Those of the heads whose nodes meet the conditions. */
export async function meeting(
  reader: Reader,
  heads: readonly TrashHead[],
  conditions: readonly Filter[],
): Promise<readonly TrashHead[]> {
  if (conditions.length === 0) return heads;
  const met = new Set<string>();
  for (const some of chunks(heads, IDS_PER_QUERY)) {
    const filter = { _id: { $in: some.map(({ _id }) => _id) } };
    for (const head of await readTrashHeads(reader, filter, conditions, { projection: { _id: 1 } }))
      met.add(itemOf(head));
  }
  return heads.filter((head) => met.has(itemOf(head)));
}

/** The filters that select the bodies of these items between them, and after those the heads. */
export function* partsOf(store: Store, heads: readonly Pick<TrashHead, '_id' | 'size'>[]): Generator<Filter> {
  const bodies = heads.filter(({ size }) => size > 1).map((head) => startingWith(store, BODY + itemOf(head)));
  for (const some of chunks(bodies, RANGES_PER_QUERY)) yield anyOf(some);
  for (const some of chunks(heads, IDS_PER_QUERY)) yield { _id: { $in: some.map(({ _id }) => _id) } };
}

/** By item, its nodes as they were stored but for `treeInfo`, in tree order. */
export async function readNodes(reader: Reader, heads: readonly TrashHead[]): Promise<Map<string, Row[]>> {
  const { store } = reader;
  const nodes = new Map(heads.map((head) => [itemOf(head), [{}] as Row[]]));
  const parentIds = new Map(heads.map((head) => [itemOf(head), head.from.parentId]));
  const parts = [...partsOf(store, heads)];
  for (const filter of parts.length > 2 ? parts : [anyOf(parts)]) {
    for await (const copy of await readCopies(reader, filter, { ...UNALTERED, batchSize: IDS_PER_QUERY })) {
      const [item, rows] = [itemOf(copy), nodes.get(itemOf(copy)) as Row[]];
      if ('top' in copy) rows[0] = { ...omit(copy.node, 'treeInfo'), [store.layout.parentField]: parentIds.get(item) };
      else rows.push(copy.node);
    }
  }
  return nodes;
}
