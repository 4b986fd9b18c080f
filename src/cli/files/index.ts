/** Reads a tree from CSV, TSV, a workbook, JSON, JSON Lines, a list of paths or an outline, gzipped or not. */
import { chooseColumns, DEFAULT_KEY, describeColumns } from './columns.js';
import { type Entry, haveIds, type StoredNode } from './entries.js';
import { BadInput, counted, inFile, type Place, quoted } from './errors.js';
import { type Columns, type Flags, headingsIn } from './flags.js';
import { readSheet } from './formats.js';
import { buildTree, type Table } from './shapes.js';
import type { Sheet } from './sheet.js';
import { faultOf, STORED_BY_TREE, safeName } from './values.js';
import { warningsFor } from './warnings.js';

export { BadInput, CliError } from './errors.js';

export interface NestedNode {
  /** Only what `print` wrote of a collection without names lacks it. */
  name: string;
  /** The file's id, unless `key` names another field for it. */
  code?: string;
  children: NestedNode[];
  [column: string]: unknown;
}

export interface ReadOptions extends Flags {
  /** The field that gets the file's ids. The default is `'code'`. */
  key?: string | undefined;
}

export interface TreeFile {
  /** The roots, as input for `importTree` or `syncTree`. */
  readonly nodes: NestedNode[];
  /** How `syncTree` can tell the nodes: by their ids if all have one, and otherwise by their names. */
  readonly match: { key: string } | { pathField: 'name' };
  readonly lines: ReadonlyMap<NestedNode, Place>;
  /** The ancestors that the file lacks. They are in `nodes`, with no fields, only to hold its rows. */
  readonly holders: ReadonlyMap<NestedNode, StoredNode>;
  /** Sentences that say how the file was read. */
  readonly notes: readonly string[];
}

/** The field for each column that has no role: its heading, if that can name a field. */
function fieldsFor(sheet: Sheet, columns: Columns): Map<string, string> {
  const taken = new Set([...sheet.headings, 'name']);
  const fields = new Map<string, string>();
  for (const heading of sheet.headings.filter((each) => !headingsIn(columns).includes(each))) {
    if (STORED_BY_TREE.test(heading)) {
      const line = sheet.headingLine ?? sheet.rows.find(({ values }) => Object.hasOwn(values, heading))?.line;
      throw new BadInput(`the heading ${quoted(heading)} belongs to the tree. Rename or remove that column.`, line);
    }
    const isUnusable = faultOf(heading) || (heading === 'name' && columns.name !== undefined);
    const field = isUnusable ? safeName(heading, taken) : heading;
    fields.set(heading, field);
    taken.add(field);
  }
  return fields;
}

export async function readTable(path: string, flags: Flags): Promise<Table> {
  const sheet = await readSheet(path, flags);
  const columns = sheet.headings.length > 0 && chooseColumns(sheet, flags);
  if (!columns || sheet.rows.length === 0) throw new BadInput('the file has no rows.');
  return { sheet, columns, others: fieldsFor(sheet, columns) };
}

function notesOn({ sheet, columns, others }: Table, size: number): string[] {
  const roles = sheet.hasNoHeader ? '' : `, with ${describeColumns(columns)}`;
  const renamed = [...others].flatMap(([heading, field]) => {
    const first = sheet.repeats?.get(heading);
    const column = first === undefined ? `The column ${quoted(heading)}` : `A further column ${quoted(first)}`;
    return field === (first ?? heading) ? [] : `${column} is stored as ${quoted(field)}.`;
  });
  return [`Read ${counted(size, 'node')} from ${sheet.format}${roles}.`, ...(sheet.notes ?? []), ...renamed];
}

/** `stored` are the nodes that stay beside those of the file, and that its rows may name as their parents. */
export function toTreeFile(table: Table, options: ReadOptions, stored: readonly StoredNode[] = []): TreeFile {
  const { sheet, columns, others } = table;
  const { key = DEFAULT_KEY } = options;
  // An `_id` only links the rows of an export, so a node that has a key of its own keeps it.
  if (columns.id !== undefined && columns.id !== '_id' && [...others.values()].includes(key)) {
    const advice = 'Name another field for them with --key, or take this column with --id.';
    throw new BadInput(`the ids would overwrite the column ${quoted(key)}. ${advice}`, sheet.headingLine);
  }
  const tree = buildTree(table, options, stored);
  const [lines, holders] = [new Map<NestedNode, Place>(), new Map<NestedNode, StoredNode>()];
  const toNode = (entry: Entry): NestedNode => {
    const { line, id, fields, children } = entry;
    const ownKey = id === undefined || entry.stored ? {} : { [key]: fields[key] ?? id };
    const node = { ...fields, ...ownKey, children: children.map(toNode) } as NestedNode;
    if (entry.stored) holders.set(node, entry.stored);
    else lines.set(node, line);
    return node;
  };
  const nodes = tree.roots.map(toNode);
  const notes = [...notesOn(table, lines.size), ...warningsFor(tree, columns, options)];
  return { nodes, match: haveIds(tree.entries) ? { key } : { pathField: 'name' }, lines, holders, notes };
}

/** Throws a `CliError`, whose message names the file, the line and the cause. */
export async function readTreeFile(path: string, options: ReadOptions = {}): Promise<TreeFile> {
  try {
    return toTreeFile(await readTable(path, options), options);
  } catch (error) {
    throw inFile(path, error);
  }
}
