/** What a file's headings and values may be. */
import mongoose from 'mongoose';
import { BadInput, type Place, quoted } from './errors.js';
import { type Fields, isFields } from './sheet.js';

/** What exports put for "no parent". It means that only where no row goes by it. */
export const NO_PARENT = /^(null|none|nil|n\/?a|\\N|0|-1?)$/i;
/** What the plugin stores. A file that has these is an export, whose other columns may be meant to go by them. */
export const STORED_BY_TREE = /^(_id|treeInfo|nvDivDv)(\.|$)/;
/** Mongoose would drop these without a word, or the driver would take them for its own. */
const UNSAFE = ['__proto__', 'constructor', 'prototype', 'toBSON', '_bsontype'];
/** Such a field would hide something that Mongoose needs to save the document. */
const MEMBERS = /^(schema|get|set|validate|toObject|markModified|directModifiedPaths|_execDocument[A-Za-z]+)$/;
const EXTENDED_JSON =
  /^\$(oid|date|uuid|binary|timestamp|regularExpression|number(Int|Long|Double|Decimal)|minKey|maxKey|code|symbol)$/;
/** The keys with a dollar sign that JSON Schema and MongoDB's references have. Neither is an operator. */
const KEYWORD = /^\$(ref|id|db|schema|defs|comment|anchor|vocabulary|(dynamic|recursive)(Ref|Anchor))$/;
/** `{ "$literal": … }` holds an object that is stored as it is, although it looks like Extended JSON. */
export const LITERAL = '$literal';
const MONGODB_NESTING = 100;

/** Why nothing can be stored under this heading, if that is so. */
export function faultOf(heading: string): string | undefined {
  if (STORED_BY_TREE.test(heading) || heading === 'parent' || heading === 'children') return 'belongs to the tree';
  if (heading.startsWith('$')) return 'would be an operator';
  if (MEMBERS.test(heading)) return 'is reserved by Mongoose';
  if (heading.includes('.')) return 'has a dot, which would make it a nested field';
  return heading === '' || heading.includes('\0') || UNSAFE.includes(heading) ? 'cannot name a field' : undefined;
}

/** The nearest name to a heading under which a field can be stored, and that is not taken. */
export function safeName(heading: string, taken: ReadonlySet<string>): string {
  const base = heading.replace(/\.(?= |$)/g, '').replace(/^\$|[.\0]/g, '_');
  let name = base;
  for (let number = 2; taken.has(name) || faultOf(name); number++) name = `${base}_${number}`;
  return name;
}

/** Whether an object with these keys stands for another value. */
export const isWrapper = ([key = '', ...others]: readonly string[]) =>
  others.length === 0 && (key === LITERAL || EXTENDED_JSON.test(key));

function unwrapTyped(value: Fields, line: Place): unknown {
  try {
    const typed: unknown = mongoose.mongo.BSON.EJSON.deserialize(value, { relaxed: false });
    if (!isFields(typed) && !(typed instanceof Date && Number.isNaN(typed.getTime()))) return typed;
  } catch {}
  throw new BadInput(`${quoted(JSON.stringify(value))} is not a valid ${Object.keys(value)}.`, line);
}

/**
 * A value with its Extended JSON, such as `{ "$date": … }`, turned into what it stands for. What `print` wrote was
 * stored before, so it may have any key with a dollar sign. Elsewhere such a key is more likely a query by mistake.
 */
export function readValue(value: unknown, line: Place, isPrinted = false, depth = 1): unknown {
  if (!isFields(value) && !Array.isArray(value)) return value;
  if (depth >= MONGODB_NESTING) throw new BadInput('a value is nested deeper than MongoDB allows.', line);
  const read = (inner: unknown) => readValue(inner, line, isPrinted, depth + 1);
  if (!isFields(value)) return (value as unknown[]).map(read);
  const isWrapped = isWrapper(Object.keys(value));
  if (isWrapped && !(LITERAL in value)) return unwrapTyped(value, line);
  const fields = isWrapped && isFields(value[LITERAL]) ? value[LITERAL] : value;
  const isOperator = (key: string) => key.startsWith('$') && !isPrinted && !KEYWORD.test(key);
  const odd = Object.keys(fields).find((key) => isOperator(key) || key.includes('\0') || UNSAFE.includes(key));
  if (odd !== undefined)
    throw new BadInput(`${quoted(odd)} is an operator or a reserved word, and cannot name a field.`, line);
  return Object.fromEntries(Object.entries(fields).map(([key, inner]) => [key, read(inner)]));
}

/** An id as text, or undefined for none. */
export function readId(value: unknown, heading: string, line: Place): string | undefined {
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
