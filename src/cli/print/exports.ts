/** The formats that `import` reads back. */
import { stringify } from 'csv-stringify/sync';
import mongoose from 'mongoose';
import { toCell } from '../../files/cells.js';
import { type Fields, isFields } from '../../files/sheet.js';
import { isWrapper, LITERAL } from '../../files/values.js';
import { visible } from '../../files/wording.js';
import { toText, typeOf } from '../database/types.js';
import type { Visit } from './visits.js';

export interface ExportFields {
  /** The field that tells the nodes apart. */
  readonly id: string;
  /** Those that follow the name. */
  readonly others: readonly string[];
}

/** A spreadsheet may split at semicolons and bars beside commas, and then keeps a cell in quotes whole. */
const line = (cells: readonly string[]) => stringify([cells], { quoted_match: /[;|]/ });

function cellOf(value: unknown): string {
  if (typeof value === 'string') return toCell(value);
  return typeOf(value) ? toText(value) : '';
}

const own = (row: Fields, field: string) => (Object.hasOwn(row, field) ? row[field] : undefined);

export async function* asCsv(visits: AsyncIterable<Visit>, { id, others }: ExportFields): AsyncGenerator<string> {
  yield line([id, 'parent', 'name', ...others].map((heading) => toCell(heading)));
  for await (const { row, parent } of visits)
    yield line([row[id], parent?.row[id], row.name, ...others.map((field) => own(row, field))].map(cellOf));
}

/** Extended JSON, whose relaxed form would round a large integer. */
function extended(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(extended);
  if (value instanceof mongoose.mongo.DBRef) return extended(value.toJSON());
  if (isFields(value)) {
    const fields = Object.fromEntries(Object.entries(value).map(([key, inner]) => [key, extended(inner)]));
    return isWrapper(Object.keys(fields)) ? { [LITERAL]: fields } : fields;
  }
  if (typeof value === 'string' || value == null) return value;
  return mongoose.mongo.BSON.EJSON.serialize(value, { relaxed: !(value instanceof mongoose.mongo.Long) });
}

/** Nested, with one node on each line. */
export async function* asJson(visits: AsyncIterable<Visit>, { id, others }: ExportFields): AsyncGenerator<string> {
  let lastDepth = -1;
  yield '[';
  for await (const { row, depth } of visits) {
    const node: Fields = { [id]: typeof row[id] === 'number' ? row[id] : toText(row[id]), name: row.name ?? null };
    for (const field of others) node[field] = own(row, field);
    const before = depth > lastDepth ? '' : `${']}'.repeat(lastDepth - depth + 1)},`;
    yield `${before}\n${'  '.repeat(depth + 1)}${visible(JSON.stringify(extended(node))).slice(0, -1)},"children":[`;
    lastDepth = depth;
  }
  yield `${']}'.repeat(lastDepth + 1)}\n]\n`;
}
