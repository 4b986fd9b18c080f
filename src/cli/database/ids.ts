import { randomUUID } from 'node:crypto';
import mongoose, { type mongo } from 'mongoose';
import { BadInput } from '../../files/failure.js';
import type { Fields } from '../../files/sheet.js';
import { type PlainType, typeOf } from './types.js';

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
