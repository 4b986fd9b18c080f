/** The command `import`. */

import mongoose, { type Connection } from 'mongoose';
import { TreeError } from '../../index.js';
import { watch } from '../database/connect.js';
import {
  type CollectionOptions,
  createIndexes,
  missingIndexes,
  modelFor,
  openTrees,
  schemaFor,
  type Trees,
} from '../database/open.js';
import { fromText, toText, typeOf, valueKey } from '../database/types.js';
import { DEFAULT_KEY } from '../files/columns.js';
import { BadCall, BadInput, counted, inFile, listed, quoted } from '../files/errors.js';
import { type NestedNode, type ReadOptions, readTable, type TreeFile, toTreeFile } from '../files/index.js';
import type { Table } from '../files/shapes.js';
import type { Fields } from '../files/sheet.js';
import { faultOf } from '../files/values.js';
import { cast, noteOnTypes, storedTypes, type TypeOption, typesNamed } from '../import/casting.js';
import { idPath, idTypeIn, keepFreeIds } from '../import/ids.js';
import { keepHoldersInPlace, loadStored, matchNodes } from '../import/matching.js';
import { listChanges } from '../import/preview.js';
import type { Terminal } from '../terminal.js';

export interface ImportOptions extends CollectionOptions, ReadOptions {
  readonly file: string;
  readonly missing: 'keep' | 'delete' | 'fail';
  readonly dryRun?: boolean;
  readonly update?: boolean;
  readonly type?: readonly TypeOption[];
}

const MAX_BSON = 16 * 2 ** 20;

function checkFields({ parentField, scopeFields }: Trees, { sheet, others }: Table, key: string): void {
  if (parentField === 'name') throw new BadCall('"name" holds the names. Name another field with --parent-field.');
  const isTaken = key === 'name' || key === parentField || scopeFields.includes(key);
  const fault = isTaken ? 'is in use' : key !== '_id' && faultOf(key);
  if (fault) throw new BadCall(`The key ${quoted(key)} ${fault}. Name another field with --key.`);
  if ([...others.values()].includes(parentField)) {
    const message = `the heading ${quoted(parentField)} belongs to the tree. Name it with --parent, or remove it.`;
    throw new BadInput(message, sheet.headingLine);
  }
}

/** The driver's own error would name neither the node nor the cause. */
function checkSizes({ lines }: TreeFile): void {
  for (const [{ children: _, ...fields }, line] of lines)
    if (mongoose.mongo.BSON.calculateObjectSize(fields) > MAX_BSON)
      throw new BadInput('the node is larger than the 16 MB that MongoDB allows.', line);
}

/** Reads the file, and gives its nodes the types, the ids and the order with which `syncTree` must get them. */
async function prepare(trees: Trees, options: ImportOptions, terminal: Terminal) {
  const table = await readTable(options.file, options);
  const key = options.key ?? (table.columns.id === '_id' ? '_id' : DEFAULT_KEY);
  checkFields(trees, table, key);
  const named = typesNamed(table, key, options.type ?? []);
  const stored = await loadStored(trees, key);
  // Unless the nodes that it lacks are kept, the file is the whole tree, and cannot lean on any of them.
  const file = toTreeFile(table, { ...options, key }, options.missing === 'keep' ? stored : []);
  checkSizes(file);
  const notes = [...file.notes];

  const highest: unknown = (await trees.nodes.findOne({}, { sort: { _id: -1 }, projection: { _id: 1 } }))?._id;
  const idType = highest === undefined ? (named.get('_id') ?? idTypeIn(table, file)) : typeOf(highest);
  const types = new Map(await storedTypes(trees, file, key)).set('_id', idType);
  if (named.has(key) && named.get(key) !== (types.get(key) ?? named.get(key)))
    throw new BadCall(`Nodes are matched by ${key}, which is stored as ${types.get(key)}. Leave its --type out.`);
  if (key === '_id' && highest === undefined) notes.push(`The file's ids are kept, with the type ${idType}.`);
  if (key === '_id' && options.key === undefined)
    notes.push(...(await keepFreeIds(trees, file, stored, idType ?? 'text')));
  if (key !== '_id' && !options.key && [...file.lines.keys()].every((node) => fromText(`${node[key]}`, 'ObjectId')))
    notes.push("New nodes get new ids. To keep the file's, pass --key _id the first time that you import it.");
  cast(file, types, named);
  const untyped = [...table.others.values()].filter((field) => !types.has(field) && !named.has(field));
  notes.push(...noteOnTypes(file, untyped));

  const { matches, match } = matchNodes(file, stored, key);
  keepHoldersInPlace(file, matches);
  const by = 'key' in file.match ? key : table.columns.id ? `${key}, or else by name,` : 'name';
  const scope = Object.entries(trees.scope).map(([field, value]) => ` with ${field} ${JSON.stringify(value)}`);
  notes.push(`Matching by ${by} in ${trees.nodes.namespace}${scope.join(' and')}.`);
  if (stored.length > 0 && 'key' in file.match && stored.every(({ id }) => id === undefined))
    notes.push(`No stored node has a ${key}, so every node in the file is new.`);
  for (const note of notes) terminal.note(note);
  return { file, stored, matches, match, _id: idPath(idType, highest, file), isNewCollection: highest === undefined };
}

/** Holders are looked up without the lock. If one has been moved or deleted since, the import must not put it back. */
function holderGuard({ holders }: TreeFile, field: string): Fields {
  const keys = new Set([...holders.keys()].map((node) => valueKey(node[field])));
  const beforeMove = ({ node, from, to }: Record<'node' | 'from' | 'to', Fields | null>) => {
    const isReplaced = !from || valueKey(from.parentId) !== valueKey(to?.parentId);
    if (isReplaced && keys.has(valueKey(node?.[field])))
      throw new BadInput('a stored node above its rows was moved or deleted meanwhile. Import it again.');
  };
  return holders.size > 0 ? { beforeMove } : {};
}

/** Says what `syncTree` refused in terms of the file. */
async function explain(error: unknown, trees: Trees, { nodes, lines }: TreeFile): Promise<unknown> {
  const { inputPath, message } = error as Partial<TreeError>;
  if (inputPath !== undefined) {
    // A very deep place has its middle left out.
    const steps = inputPath.includes('…') ? [] : (inputPath.match(/\d+/g) ?? []);
    const top = { children: nodes } as NestedNode;
    const node = steps.reduce((parent, index) => parent.children[Number(index)] as NestedNode, top);
    return new BadInput(`${message}`.replace(`${inputPath}: `, ''), lines.get(node));
  }
  if (!(error instanceof TreeError && error.code === 'TREE_INVALID_OPTION' && error.ids.length > 0)) return error;
  const examples = await trees.nodes.find({ _id: { $in: error.ids.slice(0, 3) } } as Fields).toArray();
  return new BadInput(
    `the file lacks ${counted(error.ids.length, 'stored node')}, such as ` +
      `${listed(examples.map((row) => toText(row.name ?? row._id)))}. Pass --missing keep or --missing delete.`,
  );
}

async function importInto(trees: Trees, options: ImportOptions, terminal: Terminal): Promise<number> {
  const { file, stored, matches, match, _id, isNewCollection } = await prepare(trees, options, terminal);
  const dryRun = options.dryRun === true || (stored.length > 0 && !options.update);
  const field = 'key' in match ? match.key : match.pathField;
  const total = file.lines.size;
  let checked = 0;
  const schema = schemaFor(trees, { [field]: mongoose.Schema.Types.Mixed, _id }, holderGuard(file, field));
  schema.post('validate', () => terminal.progress('Checking', ++checked, total));
  const model = modelFor(trees, schema);
  // The indexes of an empty collection come first, so that they tell its layout even after Ctrl-C.
  if (!dryRun && isNewCollection) await createIndexes(trees, missingIndexes(trees, model));
  terminal.progress('Checking', 0, total);
  watch(trees, 'written', (count) => terminal.progress('Writing', count, total));
  const { insertedCount, modifiedCount, movedCount, deletedCount, ids } = await model
    .syncTree(file.nodes, { ...match, scope: trees.scope, missing: options.missing, dryRun, details: true })
    .catch(async (error) => Promise.reject(await explain(error, trees, file)));
  const isStopped = dryRun && !options.dryRun && Object.values(ids).some(({ length }) => length > 0);
  const isPreview = options.dryRun || isStopped;
  if (!isPreview && !isNewCollection) await createIndexes(trees, missingIndexes(trees, model));

  const summary = `${insertedCount} inserted, ${modifiedCount} modified, ${movedCount} moved, ${deletedCount} deleted.`;
  await terminal.writeLines([
    isPreview ? `${summary} This was a dry run: nothing was written.` : summary,
    ...(ids.reordered.length > 0 ? [`${ids.reordered.length} reordered among their siblings.`] : []),
    ...(isPreview ? listChanges(file.nodes, matches, stored, ids) : []),
  ]);
  if (isStopped)
    terminal.note(
      `The tree has ${counted(stored.length, 'node')}, so nothing was written. Pass --update to make these changes.`,
    );
  return isStopped ? 1 : 0;
}

export async function importFile(connection: Connection, options: ImportOptions, terminal: Terminal): Promise<number> {
  const trees = await openTrees(connection, options, { mayBeNew: true, isOneTree: true });
  return importInto(trees, options, terminal).catch((error) => Promise.reject(inFile(options.file, error)));
}
