/** The ids of imported nodes, and the stored field that a file's ids stand for. */

import { randomUUID } from 'node:crypto';
import mongoose, { type mongo } from 'mongoose';
import { DEFAULT_KEY } from '../files/columns.js';
import type { Entry } from '../files/entries.js';
import { BadCall, BadInput } from '../files/errors.js';
import type { ParsedFile } from '../files/index.js';
import type { Fields } from '../files/sheet.js';
import type { Trees } from './open.js';
import { fromText, type PlainType, toText, typeOf } from './types.js';

export interface Ids {
  readonly type: PlainType;
  /** The schema's `_id` path, with a default for new nodes. */
  readonly path: Fields;
}

/** Ids like those that are stored, or else of the type given. */
export async function findIds(nodes: mongo.Collection, otherwise: PlainType): Promise<Ids> {
  const { Types } = mongoose.Schema;
  const highest: unknown = (await nodes.findOne({}, { sort: { _id: -1 }, projection: { _id: 1 } }))?._id;
  const type = highest === undefined ? otherwise : typeOf(highest);
  if (type === 'ObjectId') return { type, path: { type: Types.ObjectId, auto: true } };
  if (type === 'text') return { type, path: { type: String, default: () => `${new mongoose.Types.ObjectId()}` } };
  if (type === 'UUID') return { type, path: { type: Types.UUID, default: () => randomUUID() } };
  if (typeof highest !== 'number') throw new BadInput('The stored _id is no ObjectId, string, number or UUID.');
  let last = Math.floor(highest);
  return { type: 'number', path: { type: Number, default: () => ++last } };
}

// Which stored field a file's ids stand for, where the call does not say.

const IDS_PER_QUERY = 10_000;

/** One shared id of these types shows where a file came from, so no more need be read. */
const isProof = (type: PlainType) => type === 'ObjectId' || type === 'UUID';

/** How many of the entries have their id stored in this field, how many under the same name, and how many under the same parent. */
async function overlap(
  { nodes, filter, parentField }: Trees,
  entries: readonly Entry[],
  field: string,
  type: PlainType,
) {
  const counts = { shared: 0, alike: 0, inPlace: 0 };
  const parents = new Map(entries.flatMap(({ id, children }) => children.map((child) => [child.id, id])));
  for (let start = 0; start < entries.length; start += IDS_PER_QUERY) {
    const some = entries.slice(start, start + IDS_PER_QUERY);
    const names = new Map(some.map(({ id, fields }) => [id, toText(fields.name)]));
    const $in = some.flatMap(({ id = '' }) => fromText(id, type) ?? []);
    const projection = { [field]: 1, name: 1, [parentField]: 1 };
    for await (const row of nodes.find({ ...filter, [field]: { $in } } as Fields, { projection })) {
      counts.shared++;
      if (isProof(type)) return counts;
      if (names.get(toText(row[field])) === toText(row.name)) counts.alike++;
      if (toText(parents.get(toText(row[field]))) === toText(row[parentField])) counts.inPlace++;
    }
  }
  return counts;
}

/** `_id` for an export of this very tree, whose nodes would otherwise all be inserted a second time. */
export async function keyFor(trees: Trees, { columns, entries }: ParsedFile, type: PlainType): Promise<string> {
  if (columns.id !== '_id') return DEFAULT_KEY;
  const byId = await overlap(trees, entries, '_id', type);
  if (byId.shared === 0) return DEFAULT_KEY;
  if (isProof(type)) return '_id';

  // Another tree may well have the same numbers or slugs, and an earlier import of its export has stored them as keys.
  const withoutKeys = entries.filter(({ fields }) => fields[DEFAULT_KEY] === undefined);
  const byKey = await overlap(trees, withoutKeys, DEFAULT_KEY, 'text');
  if (byKey.alike > 0 && byKey.alike >= byId.alike) return DEFAULT_KEY;
  if (byId.alike > 0 || byId.inPlace === entries.length) return '_id';
  throw new BadCall(
    'Some of the ids in the file are stored here, but under other names and in another shape. ' +
      `Pass --key _id if they are the same nodes, and --key ${DEFAULT_KEY} if they are not.`,
  );
}
