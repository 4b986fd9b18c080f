import type { Connection } from 'mongoose';
import { requireFields, SORT_KEY } from '../database/layout.js';
import { type CollectionOptions, countNodes, openTrees, type Trees } from '../database/open.js';
import { storedFieldTypes } from '../database/types.js';
import { DEFAULT_KEY } from '../files/columns.js';
import { BadInput, listed, number } from '../files/errors.js';
import { faultOf } from '../files/values.js';
import {
  asCsv,
  asJson,
  asMermaid,
  asText,
  type ExportFields,
  topLevels,
  type Visit,
  visitsOf,
} from '../print/formats.js';
import type { Terminal } from '../terminal.js';

export const FORMATS = ['text', 'mermaid', 'json', 'csv'] as const;

const MERMAID_EDGES = 500;

export interface PrintOptions extends CollectionOptions {
  readonly depth?: number;
  readonly label?: string;
  readonly format: (typeof FORMATS)[number];
}

async function hasUniqueKeys({ nodes, filter }: Trees): Promise<boolean> {
  const repeatedOrLacking = [
    { $match: filter },
    { $group: { _id: `$${DEFAULT_KEY}`, count: { $sum: 1 } } },
    { $match: { $or: [{ count: { $gt: 1 } }, { _id: { $in: [null, ''] } }] } },
    { $limit: 1 },
  ];
  return (await nodes.aggregate(repeatedOrLacking, { allowDiskUse: true }).next()) === null;
}

async function exportFields(
  trees: Trees,
  shown: Trees,
  format: 'json' | 'csv',
  terminal: Terminal,
): Promise<ExportFields> {
  const stored = await storedFieldTypes(trees.nodes, [{ $match: shown.filter }]);
  const id = stored.get(DEFAULT_KEY) === 'text' && (await hasUniqueKeys(trees)) ? DEFAULT_KEY : '_id';
  const implied = [id, 'name', '__v', trees.parentField, ...trees.scopeFields];
  const fields = [...stored.keys()].filter((field) => !implied.includes(field));
  const reserved = fields.filter(faultOf);
  const complex = fields.filter((field) => format === 'csv' && !faultOf(field) && !stored.get(field));
  const others = fields.filter((field) => !reserved.includes(field) && !complex.includes(field));
  if (format === 'csv' && stored.has('name') && !stored.get('name')) complex.push('name');
  if (reserved.length > 0) terminal.note(`Left out, as "import" could not store them: ${listed(reserved)}.`);
  if (complex.length > 0)
    terminal.note(`CSV cannot hold the arrays, objects or mixed types of ${listed(complex)}. --format json can.`);
  return { id, others };
}

export async function print(connection: Connection, options: PrintOptions, terminal: Terminal): Promise<number> {
  const { depth: levels, label, format } = options;
  const trees = await openTrees(connection, options, { isOneTree: true });
  const { nodes, filter, collation } = trees;
  await requireFields(nodes, label === undefined ? [] : [label], '--label');
  if (await nodes.findOne({ ...filter, [SORT_KEY]: null }, { collation }))
    throw new BadInput('This tree has nodes without treeInfo. Run "rebuild" first.');

  const shown = topLevels(trees, levels);
  const total = await countNodes(shown);
  let edges = 0;
  async function* visits(fields?: string[]): AsyncGenerator<Visit> {
    for await (const visit of visitsOf(shown, fields)) {
      if (visit.number % 1000 === 0) terminal.progress('Printing', visit.number, total);
      if (visit.parent) edges++;
      yield visit;
    }
  }
  if (format === 'text' || format === 'mermaid') {
    await terminal.write({ text: asText, mermaid: asMermaid }[format](visits([label ?? 'name']), label));
    if (format === 'mermaid' && edges > MERMAID_EDGES)
      terminal.note(
        `Mermaid draws at most ${MERMAID_EDGES} edges, and this has ${number(edges)}. Pass --depth, or raise its maxEdges.`,
      );
  } else {
    const fields = await exportFields(trees, shown, format, terminal);
    await terminal.write({ json: asJson, csv: asCsv }[format](visits(), fields));
  }
  return 0;
}
