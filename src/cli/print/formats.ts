/** Writes a tree node by node, in the formats for people and in those that `import` reads back. */

import { stringify } from 'csv-stringify/sync';
import mongoose from 'mongoose';
import { formatTree } from '../../index.js';
import { SORT_KEY } from '../database/layout.js';
import type { Trees } from '../database/open.js';
import { toText, typeOf } from '../database/types.js';
import { toCell } from '../files/cells.js';
import { BadInput, MAX_LEVELS, visible } from '../files/errors.js';
import { type Fields, isFields } from '../files/sheet.js';
import { isWrapper, LITERAL } from '../files/values.js';

// A tree's nodes one at a time, in display order. Memory grows with the depth only.

export interface Visit {
  readonly row: Fields;
  readonly depth: number;
  /** Its rank in display order, from 1. */
  readonly number: number;
  readonly parent: Visit | undefined;
  /** Whether it is its parent's last child. */
  readonly isLast: boolean;
}

const ROWS_PER_REPLY = 2000;
const DEPTH = 'treeInfo.depth';

/** The nodes to print, with the index that reads no others. */
export type Shown = Trees & { readonly hint?: string | undefined };

/** A list of depths lets the server merge their scans into display order. A node that lacks one is shown to be damaged. */
export function topLevels(trees: Trees, levels: number | undefined): Shown {
  if (levels === undefined) return trees;
  const depths = levels > MAX_LEVELS ? { $not: { $gte: levels } } : { $in: [null, ...Array(levels).keys()] };
  const pattern = `${[...trees.scopeFields, DEPTH, SORT_KEY]}`;
  const index = trees.indexes.find(
    ({ key, hidden, partialFilterExpression }) =>
      `${Object.keys(key)}` === pattern && !hidden && !partialFilterExpression,
  );
  return { ...trees, filter: { ...trees.filter, [DEPTH]: depths }, hint: index?.name };
}

export async function* visitsOf({ nodes, filter, hint, collation, parentField }: Shown, fields?: readonly string[]) {
  const placing = [parentField, DEPTH, 'treeInfo.childCount'];
  const wanted = fields?.map((field) => field.split('.')[0] as string);
  const projection = wanted?.includes('treeInfo') ? undefined : wanted && [...placing, ...wanted];
  const cursor = nodes.find(filter, {
    ...(hint && { hint }),
    sort: { [SORT_KEY]: 1 },
    projection: projection && Object.fromEntries(projection.map((field) => [field, 1])),
    collation,
    batchSize: ROWS_PER_REPLY,
    allowDiskUse: true,
  });

  const open: { visit: Visit; childrenLeft: number }[] = [];
  let number = 0;
  for await (const row of cursor) {
    const { depth, childCount } = row.treeInfo ?? {};
    const above = open[depth - 1];
    const isPlaced = (depth === 0 || above) && toText(above?.visit.row._id) === toText(row[parentField]);
    if (!isPlaced) {
      throw new BadInput(
        `Node ${toText(row._id)} is not where its parent id says: the tree is damaged, or changed meanwhile. Run "verify".`,
      );
    }
    const isLast = above !== undefined && --above.childrenLeft <= 0;
    const visit: Visit = { row, depth, number: ++number, parent: above?.visit, isLast };
    open.splice(depth, open.length, { visit, childrenLeft: childCount });
    yield visit;
  }
}

// The formats for people. They are those of `formatTree`, which needs a whole tree in memory.

function labelOf(row: Fields, field: string | undefined): string {
  const value = field ? field.split('.').reduce<unknown>((at, key) => Object(at)[key], row) : (row.name ?? row._id);
  return value == null || typeOf(value) ? toText(value) : JSON.stringify(value);
}

export async function* asText(visits: AsyncIterable<Visit>, label: string | undefined): AsyncGenerator<string> {
  const rails = [''];
  for await (const { row, depth, isLast } of visits) {
    const [branch, rail] = depth === 0 ? ['', ''] : isLast ? ['└── ', '    '] : ['├── ', '│   '];
    rails[depth + 1] = rails[depth] + rail;
    yield `${rails[depth]}${branch}${labelOf(row, label).replace(/\p{Cc}+/gu, ' ')}\n`;
  }
}

export async function* asMermaid(visits: AsyncIterable<Visit>, label: string | undefined): AsyncGenerator<string> {
  yield 'flowchart TD\n';
  for await (const { row, number, parent } of visits) {
    const alone = formatTree({ name: labelOf(row, label) }, { format: 'mermaid' });
    yield `  ${parent ? `n${parent.number} --> ` : ''}n${number}${alone.slice(alone.indexOf('['))}\n`;
  }
}

// The formats that `import` reads back.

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
    // As plain text, a number or a UUID would come back as a string.
    const isTyped = typeof row[id] === 'number' || typeOf(row[id]) === 'UUID';
    const node: Fields = { [id]: isTyped ? row[id] : toText(row[id]), name: row.name ?? null };
    for (const field of others) node[field] = own(row, field);
    const before = depth > lastDepth ? '' : `${']}'.repeat(lastDepth - depth + 1)},`;
    yield `${before}\n${'  '.repeat(depth + 1)}${visible(JSON.stringify(extended(node))).slice(0, -1)},"children":[`;
    lastDepth = depth;
  }
  yield `${']}'.repeat(lastDepth + 1)}\n]\n`;
}
