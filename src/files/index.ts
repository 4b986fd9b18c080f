/** Reads a tree from CSV, TSV, JSON, JSON Lines or a list of paths, gzipped or not. */

import { type Columns, chooseColumns, DEFAULT_KEY, describeColumns } from './columns.js';
import { type Entry, indexBy, inOrder, linkRows } from './entries.js';
import { BadInput, inFile } from './failure.js';
import { readSheet } from './formats.js';
import type { Sheet } from './sheet.js';
import { readText } from './text.js';
import { faultOf } from './values.js';
import { counted, quoted } from './wording.js';

export { BadInput, Failure } from './failure.js';

export interface NestedNode {
  /** Only what `print` wrote of a collection without names lacks it. */
  name: string;
  /** The file's id, unless `key` names another field for it. */
  code?: string;
  children: NestedNode[];
  [column: string]: unknown;
}

export interface ReadOptions extends Columns {
  /** The field that gets the file's ids. The default is `'code'`. */
  key?: string | undefined;
}

/** A file that has been read and checked, before its ids have a field. */
export interface ParsedFile {
  readonly path: string;
  readonly columns: Columns;
  /** The headings of the columns that have no role. */
  readonly others: readonly string[];
  readonly headingLine: number | undefined;
  readonly roots: readonly Entry[];
  /** In display order. */
  readonly entries: readonly Entry[];
  /** Sentences that say how the file was read. */
  readonly notes: readonly string[];
}

export interface TreeFile {
  /** The roots, as input for `importTree` or `syncTree`. */
  readonly nodes: NestedNode[];
  /** How `syncTree` can tell the nodes: by their ids if all have one, and otherwise by their names. */
  readonly match: { key: string } | { pathField: 'name' };
  readonly lines: ReadonlyMap<NestedNode, number>;
  readonly notes: readonly string[];
}

function refuseHeading(sheet: Sheet, heading: string, fault: string): BadInput {
  const line = sheet.headingLine ?? sheet.rows.find(({ values }) => Object.hasOwn(values, heading))?.line;
  return new BadInput(`the heading ${quoted(heading)} ${fault}. Rename or remove that column.`, line);
}

export async function parseFile(path: string, { id, parent, name, path: paths }: Columns = {}): Promise<ParsedFile> {
  try {
    const named = { id, parent, name, path: paths };
    const { text, encoding } = await readText(path);
    const sheet = readSheet(path, text, named);
    if (sheet.rows.length === 0) throw new BadInput('the file has no rows.');
    const columns = chooseColumns(sheet, named);
    const others = sheet.headings.filter((heading) => !Object.values(columns).includes(heading));
    for (const heading of others) {
      const fault = heading === 'name' && columns.name ? 'would overwrite the name' : faultOf(heading);
      if (fault) throw refuseHeading(sheet, heading, fault);
    }
    const roots = linkRows(sheet, columns);
    const entries = inOrder(roots);
    const roles = sheet.format === 'paths' ? '' : `, with ${describeColumns(columns)}`;
    const summary = `Read ${counted(entries.length, 'node')} from ${sheet.format} in ${encoding}${roles}.`;
    const notes = [summary, ...(sheet.notes ?? [])];
    return { path, columns, others, headingLine: sheet.headingLine, roots, entries, notes };
  } catch (error) {
    throw inFile(path, error);
  }
}

export function toNodes(file: ParsedFile, key = DEFAULT_KEY): TreeFile {
  const { columns, entries, notes } = file;
  try {
    if (columns.id !== undefined && file.others.includes(key)) {
      // An `_id` only links the rows of an export, so a node that has a key of its own keeps it.
      if (columns.id === '_id') indexBy(entries, key, ({ id, fields }) => fields[key] ?? id);
      else {
        const advice = 'Name another field for them with --key, or take this column with --id.';
        throw new BadInput(`the ids would overwrite the column ${quoted(key)}. ${advice}`, file.headingLine);
      }
    }
  } catch (error) {
    throw inFile(file.path, error);
  }
  const lines = new Map<NestedNode, number>();
  const toNode = ({ line, id, fields, children }: Entry): NestedNode => {
    const ownKey = id === undefined ? {} : { [key]: fields[key] ?? id };
    const node = { ...fields, ...ownKey, children: children.map(toNode) } as NestedNode;
    lines.set(node, line);
    return node;
  };
  const hasIds = entries.every(({ id }) => id !== undefined);
  return { nodes: file.roots.map(toNode), match: hasIds ? { key } : { pathField: 'name' }, lines, notes };
}

/** Throws a `Failure`, whose message names the file, the line and the cause. */
export async function readTreeFile(path: string, options: ReadOptions = {}): Promise<TreeFile> {
  return toNodes(await parseFile(path, options), options.key);
}
