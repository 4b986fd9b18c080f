/** From `--scope shop=7` to the stored value that is meant. */
import type { mongo } from 'mongoose';
import { BadCall, listed, quoted } from '../files/errors.js';
import type { Fields } from '../files/sheet.js';
import { fromText, PLAIN_TYPES, toText, typeOf } from './types.js';

async function storedValue(nodes: mongo.Collection, field: string, among?: unknown[]): Promise<unknown> {
  const match = { [field]: among ? { $in: among } : { $ne: null } };
  const row = await nodes.aggregate([{ $match: match }, { $limit: 1 }, { $project: { value: `$${field}` } }]).next();
  return row?.value;
}

/** What the text looks like, for a collection that has no example. */
function guess(text: string): unknown {
  return (
    fromText(text, 'ObjectId') ??
    (`${Number(text)}` === text && Number.isSafeInteger(Number(text)) ? Number(text) : text)
  );
}

async function readValue(nodes: mongo.Collection, field: string, text: string): Promise<unknown> {
  if (text === 'null') return null;
  if (/^".*"$/s.test(text)) return text.slice(1, -1);
  const readings = PLAIN_TYPES.map((type) => fromText(text, type)).filter((value) => value !== undefined);
  const example =
    (await storedValue(nodes, field, [text])) ??
    (await storedValue(nodes, field, readings)) ??
    (await storedValue(nodes, field));
  if (example === undefined) return guess(text);
  const type = typeOf(example) ?? 'text';
  const value = fromText(text, type);
  if (value === undefined) throw new BadCall(`--scope: ${quoted(text)} is no ${type}, as the stored ${field} is.`);
  return value;
}

export async function readScope(nodes: mongo.Collection, fields: readonly string[], pairs: readonly string[]) {
  const scope: Fields = {};
  for (const pair of pairs) {
    const [, field = '', text = ''] = /^([^=]+)=(.+)$/s.exec(pair) ?? [];
    if (!field) throw new BadCall(`--scope takes FIELD=VALUE, such as shop=7, and not ${quoted(pair)}.`);
    if (!fields.includes(field)) {
      const known = fields.length > 0 ? `which has ${listed(fields)}.` : 'which has none. See --scope-field.';
      throw new BadCall(`${quoted(field)} is not a scope field of this collection, ${known}`);
    }
    if (field in scope) throw new BadCall(`--scope names ${quoted(field)} twice.`);
    scope[field] = await readValue(nodes, field, text);
  }
  return scope;
}

export async function requireWholeScope(nodes: mongo.Collection, fields: readonly string[], scope: Fields) {
  const missing = fields.filter((field) => !(field in scope));
  const example = async (field: string) => `--scope ${field}=${toText((await storedValue(nodes, field)) ?? 'VALUE')}`;
  if (missing.length === 0) return;
  const examples = await Promise.all(missing.map(example));
  throw new BadCall(
    `The collection has a tree for each ${fields.join(' and ')}. Pick one, as in ${examples.join(' ')}.`,
  );
}
