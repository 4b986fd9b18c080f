/** Gives a file's text the type of `--type`, or else the one that its field has in the collection. */
import type { Trees } from '../database/open.js';
import { type FieldTypes, fromText, type PlainType, storedFieldTypes, toText, typeOf } from '../database/types.js';
import { headingsLike } from '../files/columns.js';
import { BadCall, BadInput, listed, quoted } from '../files/errors.js';
import type { TreeFile } from '../files/index.js';
import type { Table } from '../files/shapes.js';

const SAMPLE = 10_000;
const RECOGNISABLE: readonly PlainType[] = ['ObjectId', 'number', 'boolean', 'ISO date', 'UUID'];

/** The type's name in `--type`. */
export const wordFor = (type: PlainType) => type.replace('ISO ', '');

export type TypeOption = readonly [column: string, type: PlainType];

/** The types of `--type`, by field. A column goes by its heading, or by the field that stores it. */
export function typesNamed({ columns, others }: Table, key: string, options: readonly TypeOption[]) {
  const fields = new Map([...others.values()].map((field) => [field, field]));
  fields.set(columns.name ?? 'name', 'name');
  if (columns.id !== undefined && columns.id !== columns.name) fields.set(key, key).set(columns.id, key);
  const known = new Map([...fields, ...others]);
  const fieldOf = (column: string) => {
    const [heading, twin] = headingsLike(column, [...known.keys()]);
    if (heading !== undefined && twin === undefined) return known.get(heading) as string;
    throw new BadCall(`--type names ${quoted(column)}, which is not one of ${listed([...fields.keys()], 50)}.`);
  };
  return new Map(options.map(([column, type]) => [fieldOf(column), type]));
}

const textsIn = ({ lines }: TreeFile, field: string) =>
  [...lines.keys()].map((node) => node[field]).filter((value) => typeof value === 'string');

/** The type that all of these texts seem to have. A number with zeros in front is a code. */
function apparentType(texts: readonly string[]): PlainType | undefined {
  const fits = (text: string, type: PlainType) =>
    fromText(text, type) !== undefined && !(type === 'number' && /^(0\d|\+)/.test(text));
  return texts.length > 0 ? RECOGNISABLE.find((type) => texts.every((text) => fits(text, type))) : undefined;
}

/** A field that this tree does not have yet gets the type that it has in the other trees, if the file's values fit that. */
export async function storedTypes(trees: Trees, file: TreeFile, key: string): Promise<FieldTypes> {
  const own = await storedFieldTypes(trees.nodes, [{ $match: trees.filter }]);
  if (trees.scopeFields.length === 0) return own;
  const sampled = await storedFieldTypes(trees.nodes, [{ $limit: SAMPLE }]);
  const isBorrowed = ([field, type = 'text']: [string, PlainType | undefined]) =>
    own.size === 0 || (field !== key && textsIn(file, field).every((text) => fromText(text, type) !== undefined));
  const scope = Object.entries(trees.scope).map(([field, value]) => [field, typeOf(value)] as const);
  return new Map([...[...sampled].filter(isBorrowed), ...own, ...scope]);
}

export function cast({ lines }: TreeFile, stored: FieldTypes, named: FieldTypes): void {
  const types = new Map([...stored, ...named]);
  for (const [node, line] of lines) {
    for (const [field, value] of Object.entries(node)) {
      const [type, given] = [types.get(field), typeOf(value)];
      // JSON has types of its own, which only `--type` overrides.
      if (!type || !given || given === type || (given !== 'text' && !named.has(field))) continue;
      node[field] = fromText(toText(value), type);
      const source = named.has(field) ? `as --type says of ${quoted(field)}` : `as the stored ${quoted(field)} is`;
      if (node[field] === undefined) throw new BadInput(`${quoted(toText(value))} is no ${type}, ${source}.`, line);
    }
  }
}

/** Names those of the fields that are stored as text, although an application would probably look for another type. */
export function noteOnTypes(file: TreeFile, fields: readonly string[]): string[] {
  const flags = fields.flatMap((field) => {
    const type = apparentType(textsIn(file, field));
    return type ? `--type ${/^\w+$/.test(field) ? field : quoted(field)}=${wordFor(type)}` : [];
  });
  return flags.length > 0 ? [`Some columns look typed, but are stored as text unless you pass ${flags.join(' ')}`] : [];
}
