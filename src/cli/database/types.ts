/** A command line and a CSV file have only text. The stored rows say what type it stands for. */
import mongoose, { type mongo } from 'mongoose';
import type { Fields } from '../files/sheet.js';
import { toNumber } from '../files/values.js';

const { Decimal128, Long, ObjectId, UUID } = mongoose.mongo;

function toDate(text: string): Date | undefined {
  // Without a zone, a time would depend on where the command runs.
  const [, day] = /^(\d{4}-\d\d-\d\d)(T[\d:.]+(Z|[+-]\d\d:\d\d))?$/.exec(text) ?? [];
  return day && new Date(day).toJSON()?.startsWith(day) && new Date(text).toJSON() ? new Date(text) : undefined;
}

/** Each gives undefined, or throws, for text that is not of its type. */
const PARSERS = {
  text: (text: string) => text,
  number: toNumber,
  decimal: (text: string) => Decimal128.fromString(text),
  boolean: (text: string) => (/^(true|false)$/i.test(text) ? /^t/i.test(text) : undefined),
  'ISO date': toDate,
  // mongoexport writes ObjectId(…) in CSV.
  ObjectId: (text: string) => ObjectId.createFromHexString(text.replace(/^ObjectId\("?(\w+)"?\)$/, '$1')),
  UUID: (text: string) => new UUID(text),
};

/** A type whose values can be written as text, and read back. */
export type PlainType = keyof typeof PARSERS;
export const PLAIN_TYPES = Object.keys(PARSERS) as PlainType[];

const BY_BSON_TYPE: Record<string, PlainType> = {
  string: 'text',
  int: 'number',
  long: 'number',
  double: 'number',
  decimal: 'decimal',
  bool: 'boolean',
  date: 'ISO date',
  objectId: 'ObjectId',
  uuid: 'UUID',
};

export function fromText(text: string, type: PlainType): unknown {
  try {
    return PARSERS[type](text);
  } catch {
    return undefined;
  }
}

export function toText(value: unknown): string {
  return value instanceof Date ? value.toJSON() : `${value ?? ''}`;
}

export function typeOf(value: unknown): PlainType | undefined {
  if (typeof value === 'string') return 'text';
  if (typeof value === 'number' || value instanceof Long) return 'number';
  if (typeof value === 'boolean') return 'boolean';
  if (value instanceof Date) return 'ISO date';
  if (value instanceof Decimal128) return 'decimal';
  if (value instanceof ObjectId) return 'ObjectId';
  return value instanceof UUID ? 'UUID' : undefined;
}

/** Text by which equal values can be found in a map. */
export const valueKey = (value: unknown) => `${typeOf(value)} ${toText(value)}`;

const SCHEMA_TYPES: Record<PlainType, string> = {
  text: 'String',
  number: 'Number',
  decimal: 'Decimal128',
  boolean: 'Boolean',
  'ISO date': 'Date',
  ObjectId: 'ObjectId',
  UUID: 'UUID',
};

/** The name of the type under which Mongoose stores the value as it is. */
export function schemaTypeOf(value: unknown): string {
  return value instanceof Long ? 'BigInt' : SCHEMA_TYPES[typeOf(value) ?? 'text'];
}

export type FieldTypes = ReadonlyMap<string, PlainType | undefined>;

/** The type of each top-level field in the rows that these stages select. Arrays, objects and mixtures have none. */
export async function storedFieldTypes(nodes: mongo.Collection, stages: Fields[]): Promise<FieldTypes> {
  const type = { $type: '$fields.v' };
  const isUuid = { $cond: [{ $eq: [type, 'binData'] }, { $eq: [{ $binarySize: '$fields.v' }, 16] }, false] };
  const pipeline = [
    ...stages,
    { $unset: ['_id', 'treeInfo'] },
    { $project: { fields: { $objectToArray: '$$ROOT' } } },
    { $unwind: '$fields' },
    { $match: { $expr: { $ne: ['$fields.v', null] } } },
    { $group: { _id: '$fields.k', types: { $addToSet: { $cond: [isUuid, 'uuid', type] } } } },
    { $sort: { _id: 1 } },
  ];
  const options = { allowDiskUse: true, collation: { locale: 'simple' } };
  const found = await nodes.aggregate<{ _id: string; types: string[] }>(pipeline, options).toArray();
  return new Map(
    found.map(({ _id, types }) => {
      const [first, ...others] = new Set(types.map((name) => BY_BSON_TYPE[name]));
      return [_id, others.length === 0 ? first : undefined];
    }),
  );
}
