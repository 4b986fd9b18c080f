/** What a file's headings and values may be. */
import mongoose from 'mongoose';
import { BadInput } from './failure.js';
import { isFields } from './sheet.js';
import { quoted } from './wording.js';

const TREE_FIELDS = ['_id', 'treeInfo', 'nvDivDv', 'parent', 'children'];
/** Mongoose would drop these without a word, or the driver would take them for its own. */
const UNSAFE = ['__proto__', 'constructor', 'prototype', 'toBSON', '_bsontype'];
/** Such a field would hide something that Mongoose needs to save the document. */
const MEMBERS = /^(schema|get|set|validate|toObject|markModified|directModifiedPaths|_execDocument\w+)$/;
const EXTENDED_JSON = /^\$(oid|date|uuid|binary|timestamp|regularExpression|number(Int|Long|Double|Decimal))$/;
const MONGODB_NESTING = 100;

/** Why nothing can be stored under this heading, if that is so. */
export function faultOf(heading: string): string | undefined {
  if (TREE_FIELDS.includes(heading.split('.')[0] as string)) return 'belongs to the tree';
  if (heading.startsWith('$')) return 'would be an operator';
  if (MEMBERS.test(heading)) return 'is reserved by Mongoose';
  if (heading.includes('.')) return 'has a dot, which would make it a nested field';
  return heading === '' || heading.includes('\0') || UNSAFE.includes(heading) ? 'cannot name a field' : undefined;
}

/** A value with its Extended JSON, such as `{ "$date": … }`, turned into what it stands for. */
export function readValue(value: unknown, line: number, depth = 1): unknown {
  if (!isFields(value) && !Array.isArray(value)) return value;
  if (depth >= MONGODB_NESTING) throw new BadInput('a value is nested deeper than MongoDB allows.', line);
  if (!isFields(value)) return (value as unknown[]).map((item) => readValue(item, line, depth + 1));
  const keys = Object.keys(value);
  const odd = keys.find((key) => key.startsWith('$') || key.includes('\0') || UNSAFE.includes(key));
  if (odd === undefined) return Object.fromEntries(keys.map((key) => [key, readValue(value[key], line, depth + 1)]));
  if (keys.length > 1 || !EXTENDED_JSON.test(odd))
    throw new BadInput(`${quoted(odd)} is an operator or a reserved word, and cannot name a field.`, line);
  try {
    const typed: unknown = mongoose.mongo.BSON.EJSON.deserialize(value, { relaxed: false });
    if (!isFields(typed) && !(typed instanceof Date && Number.isNaN(typed.getTime()))) return typed;
  } catch {}
  throw new BadInput(`${quoted(JSON.stringify(value))} is not a valid ${odd}.`, line);
}

/** An id as text, or undefined for none. */
export function readId(value: unknown, heading: string, line: number): string | undefined {
  if (value == null || value === '') return undefined;
  if (typeof value === 'string' || Number.isSafeInteger(value) || value instanceof mongoose.mongo.Long)
    return `${value}`;
  if (isFields(value) && /^\$(oid|uuid|binary|number(Int|Long))$/.test(Object.keys(value).join()))
    return `${readValue(value, line)}`;
  throw new BadInput(`${quoted(heading)} must be text in quotes, or a whole number of up to 15 digits.`, line);
}

/** The number in a text, or undefined. A whole number that a double would round becomes a Long. */
export function toNumber(text: string): unknown {
  if (/^-?\d{16,19}$/.test(text) && !Number.isSafeInteger(Number(text))) {
    const long = mongoose.mongo.Long.fromString(text);
    if (`${long}` === text) return long;
  }
  return /^([+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|NaN|-?Infinity)$/i.test(text) ? Number(text) : undefined;
}
