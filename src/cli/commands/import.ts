/** The command `import`. */

import mongoose, { type Connection } from 'mongoose';
import { TreeError } from '../../index.js';
import { watch } from '../database/connect.js';
import { findIds, keyFor } from '../database/ids.js';
import { SORT_KEY } from '../database/layout.js';
import {
  type CollectionOptions,
  createIndexes,
  missingIndexes,
  modelFor,
  openTrees,
  schemaFor,
  type Trees,
} from '../database/open.js';
import { type FieldTypes, fromText, type PlainType, storedFieldTypes, toText, typeOf } from '../database/types.js';
import { DEFAULT_KEY } from '../files/columns.js';
import { BadCall, BadInput, counted, inFile, listed, quoted } from '../files/errors.js';
import {
  type NestedNode,
  type ParsedFile,
  parseFile,
  type ReadOptions,
  type TreeFile,
  toNodes,
} from '../files/index.js';
import type { Fields } from '../files/sheet.js';
import { faultOf } from '../files/values.js';
import type { Terminal } from '../terminal.js';

// The nodes that an import would change, one a line.

const VERBS = { modified: 'modify', moved: 'move', reordered: 'reorder', deleted: 'delete' } as const;
type Kind = keyof typeof VERBS;

interface Stored {
  readonly id: string;
  readonly name: unknown;
  readonly above: Stored | undefined;
}

const keyOf = (value: unknown) => `${typeOf(value)} ${toText(value)}`;
const below = (path: string, name: unknown) => `${path && `${path} > `}${toText(name)}`;
const pathOf = (node: Stored | undefined): string => (node ? below(pathOf(node.above), node.name) : '');

/** A node of the file goes by its path there, and any other by its path in the stored tree. */
async function listChanges(trees: Trees, { nodes, match }: TreeFile, ids: Record<Kind, unknown[]>) {
  const { filter, collation, parentField } = trees;
  const matchOf = (fields: Fields, above: Stored | undefined) =>
    'key' in match ? keyOf(fields[match.key]) : `${above?.id}\0${keyOf(fields.name)}`;
  const [byId, byMatch] = [new Map<string, Stored>(), new Map<string, Stored>()];
  const projection = { name: 1, [parentField]: 1, ...('key' in match && { [match.key]: 1 }) };
  const options = { projection, collation, sort: { [SORT_KEY]: 1 }, allowDiskUse: true } as const;
  for await (const row of trees.nodes.find(filter, options)) {
    const stored = { id: keyOf(row._id), name: row.name ?? row._id, above: byId.get(keyOf(row[parentField])) };
    byId.set(stored.id, stored);
    byMatch.set(matchOf(row, stored.above), stored);
  }

  const changes = new Map<Stored, Kind[]>();
  for (const kind of Object.keys(VERBS) as Kind[]) {
    for (const stored of ids[kind].map((id) => byId.get(keyOf(id))))
      if (stored) changes.set(stored, [...(changes.get(stored) ?? []), kind]);
  }
  const lines: string[] = [];
  const add = (verb: string, text: string) => lines.push(`${verb.padEnd(8)} ${text}`);
  const addKinds = (stored: Stored, path: string) => {
    const was = pathOf(stored) === path ? '' : `  (was ${pathOf(stored)})`;
    for (const kind of changes.get(stored) ?? []) add(VERBS[kind], path + was);
    changes.delete(stored);
  };
  const visit = (siblings: readonly NestedNode[], start: string, above: Stored | undefined) => {
    for (const node of siblings) {
      const isUnderNewNode = start !== '' && !above && !('key' in match);
      const stored = isUnderNewNode ? undefined : byMatch.get(matchOf(node, above));
      const path = below(start, node.name ?? stored?.name ?? '?');
      if (!stored) add('insert', path);
      else if (changes.has(stored)) addKinds(stored, path);
      visit(node.children, path, stored);
    }
  };
  visit(nodes, '', undefined);
  for (const stored of byId.values()) if (changes.has(stored)) addKinds(stored, pathOf(stored));
  return lines;
}

export interface ImportOptions extends CollectionOptions, ReadOptions {
  readonly file: string;
  readonly missing: 'keep' | 'delete' | 'fail';
  readonly dryRun?: boolean;
}

const SAMPLE = 10_000;
const MAX_BSON = 16 * 2 ** 20;

function checkFields({ parentField, scopeFields }: Trees, file: ParsedFile, key: string): void {
  if (parentField === 'name') throw new BadCall('"name" holds the names. Name another field with --parent-field.');
  const isTaken = key === 'name' || key === parentField || scopeFields.includes(key);
  const fault = isTaken ? 'is in use' : key !== '_id' && faultOf(key);
  if (fault) throw new BadCall(`The key ${quoted(key)} ${fault}. Name another field with --key.`);
  if (file.others.includes(parentField)) {
    const message = `the heading ${quoted(parentField)} belongs to the tree. Name it with --parent, or remove it.`;
    throw inFile(file.path, new BadInput(message, file.headingLine));
  }
}

/** Whether the file's ids are those of documents in MongoDB. */
const isExport = ({ columns, entries }: ParsedFile) =>
  columns.id === '_id' || entries.every(({ id }) => id !== undefined && fromText(id, 'ObjectId'));

function fits({ lines }: TreeFile, field: string, type: PlainType = 'text'): boolean {
  for (const { [field]: text } of lines.keys())
    if (typeof text === 'string' && fromText(text, type) === undefined) return false;
  return true;
}

/** Gives text the type that its field has in the collection, so that a price stays a number. */
function castLikeStored(path: string, { lines }: TreeFile, types: FieldTypes): void {
  for (const [node, line] of lines) {
    for (const [field, type] of types) {
      const text = node[field];
      if (typeof text !== 'string' || type === undefined || type === 'text') continue;
      node[field] = fromText(text, type);
      if (node[field] === undefined)
        throw inFile(path, new BadInput(`${quoted(text)} is no ${type}, as the stored ${quoted(field)} is.`, line));
    }
  }
}

/** The driver's own error would name neither the node nor the cause. */
function checkSizes({ path, entries }: ParsedFile): void {
  const large = entries.find(({ id, fields }) => mongoose.mongo.BSON.calculateObjectSize({ fields, id }) > MAX_BSON);
  if (large) throw inFile(path, new BadInput('the node is larger than the 16 MB that MongoDB allows.', large.line));
}

/** Says what `syncTree` refused in terms of the file. */
async function explain(error: unknown, trees: Trees, path: string, { nodes, lines }: TreeFile): Promise<unknown> {
  const { inputPath, message } = error as Partial<TreeError>;
  if (inputPath !== undefined) {
    // A very deep place has its middle left out.
    const steps = inputPath.includes('…') ? [] : (inputPath.match(/\d+/g) ?? []);
    const top = { children: nodes } as NestedNode;
    const node = steps.reduce((parent, index) => parent.children[Number(index)] as NestedNode, top);
    return inFile(path, new BadInput(`${message}`.replace(`${inputPath}: `, ''), lines.get(node)));
  }
  if (!(error instanceof TreeError && error.code === 'TREE_INVALID_OPTION' && error.ids.length > 0)) return error;
  const examples = await trees.nodes.find({ _id: { $in: error.ids.slice(0, 3) } } as Fields).toArray();
  return new BadInput(
    `${path} lacks ${counted(error.ids.length, 'stored node')}, such as ` +
      `${listed(examples.map((row) => toText(row.name ?? row._id)))}. Pass --missing keep or --missing delete.`,
  );
}

export async function importFile(connection: Connection, options: ImportOptions, terminal: Terminal): Promise<number> {
  const { missing, dryRun = false } = options;
  const trees = await openTrees(connection, options, { mayBeNew: true, isOneTree: true });
  const parsed = await parseFile(options.file, options);
  checkFields(trees, parsed, options.key ?? DEFAULT_KEY);
  checkSizes(parsed);
  for (const note of parsed.notes) terminal.note(note);

  const needsTextIds = options.key === '_id' && parsed.entries.some(({ id }) => id && !fromText(id, 'ObjectId'));
  const ids = await findIds(trees.nodes, needsTextIds ? 'text' : 'ObjectId');
  const file = toNodes(parsed, options.key ?? (await keyFor(trees, parsed, ids.type)));
  const matchedBy = 'key' in file.match ? file.match.key : file.match.pathField;
  const own = await storedFieldTypes(trees.nodes, [{ $match: trees.filter }]);
  const sampled = trees.scopeFields.length > 0 ? await storedFieldTypes(trees.nodes, [{ $limit: SAMPLE }]) : own;
  const isBorrowed = ([field, type]: [string, PlainType | undefined]) => field !== matchedBy && fits(file, field, type);
  const stored = own.size > 0 ? new Map([...[...sampled].filter(isBorrowed), ...own]) : sampled;
  const types = new Map(stored).set('_id', ids.type);
  for (const [field, value] of Object.entries(trees.scope)) types.set(field, typeOf(value));
  castLikeStored(options.file, file, types);

  const scope = Object.entries(trees.scope).map(([field, value]) => ` with ${field} ${JSON.stringify(value)}`);
  terminal.note(`Matching by ${matchedBy} in ${trees.nodes.namespace}${scope.join(' and')}.`);
  if (own.size > 0 && matchedBy !== '_id' && !own.has(matchedBy))
    terminal.note(`No stored node has a ${matchedBy}, so every node in the file is new.`);
  if (options.key === undefined && matchedBy !== '_id' && isExport(parsed)) {
    terminal.note(
      "New nodes get new ids, so whatever points at the file's ids will not find them. " +
        'To keep those ids, pass --key _id the first time that you import the file.',
    );
  }

  const total = file.lines.size;
  let checked = 0;
  const schema = schemaFor(trees, { [matchedBy]: mongoose.Schema.Types.Mixed, _id: ids.path });
  schema.post('validate', () => terminal.progress('Checking', ++checked, total));
  const model = modelFor(trees, schema);
  // The indexes of an empty collection come first, so that they tell its layout even after Ctrl-C.
  if (!dryRun && stored.size === 0) await createIndexes(trees, missingIndexes(trees, model));
  terminal.progress('Checking', 0, total);
  watch(trees, 'written', (count) => terminal.progress('Writing', count, total));
  const result = await model
    .syncTree(file.nodes, { ...file.match, scope: trees.scope, missing, dryRun, details: true })
    .catch(async (error) => Promise.reject(await explain(error, trees, options.file, file)));
  if (!dryRun && stored.size > 0) await createIndexes(trees, missingIndexes(trees, model));

  const { insertedCount, modifiedCount, movedCount, deletedCount, ids: changed } = result;
  const summary = `${insertedCount} inserted, ${modifiedCount} modified, ${movedCount} moved, ${deletedCount} deleted.`;
  const reordered = changed.reordered.length;
  await terminal.writeLines([
    dryRun ? `${summary} This was a dry run: nothing was written.` : summary,
    ...(reordered > 0 ? [`${reordered} reordered among their siblings.`] : []),
    ...(dryRun ? await listChanges(trees, file, changed) : []),
  ]);
  return 0;
}
