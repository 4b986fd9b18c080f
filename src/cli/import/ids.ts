/** The `_id` of imported nodes. */
import { randomUUID } from 'node:crypto';
import mongoose from 'mongoose';
import type { Trees } from '../database/open.js';
import { fromText, type PlainType, typeOf, valueKey } from '../database/types.js';
import { DEFAULT_KEY } from '../files/columns.js';
import type { StoredNode } from '../files/entries.js';
import { BadInput, counted } from '../files/errors.js';
import type { TreeFile } from '../files/index.js';
import type { Table } from '../files/shapes.js';
import type { Fields } from '../files/sheet.js';
import { finderOf } from '../files/stored.js';
import { readValue } from '../files/values.js';

const IDS_PER_QUERY = 10_000;

/** The `_id` of this type that a text stands for. As numbers "007" would become "7", and a long one would be rounded. */
function toId(text: string, type: PlainType): unknown {
  const id = fromText(text, type);
  return type !== 'number' || (typeof id === 'number' && `${id}` === text) ? id : undefined;
}

/** The type of the file's own ids, for a collection that has no example. JSON tells a number from text, and a table cannot. */
export function idTypeIn({ sheet, columns }: Table, { lines }: TreeFile): PlainType {
  const ids = [...lines.keys()].flatMap(({ _id }) => (_id === undefined ? [] : `${_id}`));
  const first = readValue(sheet.rows[0]?.values[columns.id ?? ''], 1);
  const written = sheet.format.startsWith('JSON') ? typeOf(first?.valueOf()) : 'number';
  const types = ['ObjectId', written ?? 'text'] as const;
  return types.find((type) => ids.every((id) => toId(id, type) !== undefined)) ?? 'text';
}

/** The schema's `_id` path, with a default for new nodes. Numbers count on from the highest in the collection and the file. */
export function idPath(type: PlainType | undefined, highest: unknown, { lines }: TreeFile): Fields {
  const { Types } = mongoose.Schema;
  if (type === 'ObjectId') return { type: Types.ObjectId, auto: true };
  if (type === 'text') return { type: String, default: () => `${new mongoose.Types.ObjectId()}` };
  if (type === 'UUID') return { type: Types.UUID, default: () => randomUUID() };
  if (type !== 'number' || typeof (highest ?? 0) !== 'number')
    throw new BadInput("the collection's _id is no ObjectId, string, number or UUID.");
  let last = Math.floor(Number(highest ?? 0));
  for (const { _id } of lines.keys()) if (typeof _id === 'number') last = Math.max(last, Math.floor(_id));
  return { type: Number, default: () => ++last };
}

/** Those of the ids that are anywhere in the collection. */
async function takenAmong({ nodes }: Trees, ids: readonly unknown[]): Promise<Set<string>> {
  const taken = new Set<string>();
  for (let start = 0; start < ids.length; start += IDS_PER_QUERY) {
    const filter: Fields = { _id: { $in: ids.slice(start, start + IDS_PER_QUERY) } };
    for await (const { _id } of nodes.find(filter, { projection: { _id: 1 } })) taken.add(valueKey(_id));
  }
  return taken;
}

/**
 * A node of an export keeps its `_id`, unless another tree has that or it is of another type than the collection's. It
 * then gets a new one, and the old one becomes its code, by which the next import finds it. Returns a note if any does.
 */
export async function keepFreeIds(trees: Trees, { lines }: TreeFile, stored: readonly StoredNode[], type: PlainType) {
  const unclaimed = new Map(stored.map((node) => [valueKey(node.row._id), node]));
  const others = [...lines.keys()]
    .filter(({ _id }) => _id !== undefined)
    .map((node) => ({ node, text: `${node._id}`, id: toId(`${node._id}`, type) }))
    .filter(({ id }) => !unclaimed.delete(valueKey(id)));
  const taken = await takenAmong(trees, trees.scopeFields.length > 0 ? others.flatMap(({ id }) => id ?? []) : []);
  const byCode = finderOf([...unclaimed.values()], DEFAULT_KEY, ({ row }) => `${row[DEFAULT_KEY] ?? ''}`);
  let renewed = 0;
  for (const { node, text, id } of others) {
    const isFree = id !== undefined && !taken.has(valueKey(id));
    const earlier = byCode(isFree ? text : `${node.code || text}`, lines.get(node));
    if (earlier && unclaimed.delete(valueKey(earlier.row._id))) node._id = earlier.row._id;
    else if (!isFree) {
      delete node._id;
      node.code ??= text;
      renewed++;
    }
  }
  const reason = `The _id of ${counted(renewed, 'node')} is in another tree, or is no ${type}.`;
  return renewed > 0 ? [`${reason} Each gets a new one, and the old one as its ${DEFAULT_KEY} unless it has one.`] : [];
}
