/** From a sheet to a tree. Each shape of file has its own way to link the rows, and then all pass the same check. */
import { linkByCodes } from './codes.js';
import { columnsInWords, printedColumns } from './columns.js';
import { assemble, type Entry, type Link, type StoredNode } from './entries.js';
import { BadInput, quoted } from './errors.js';
import { type Columns, type Flags, headingsIn } from './flags.js';
import { linkByLevels, linkByParentPath, linkByPath } from './paths.js';
import { type Fields, isFields, type Row, type Sheet } from './sheet.js';
import { withStoredParents } from './stored.js';
import { NO_PARENT, readId, readValue } from './values.js';

/** A sheet whose columns have their roles. */
export interface Table {
  readonly sheet: Sheet;
  readonly columns: Columns;
  /** The field that stores each column without a role, by its heading. */
  readonly others: ReadonlyMap<string, string>;
}

export interface Tree {
  readonly roots: readonly Entry[];
  /** In display order. */
  readonly entries: readonly Entry[];
}

function entriesOf({ sheet, columns, others }: Table): Entry[] {
  const isPrinted = printedColumns(sheet) !== undefined;
  const roles = headingsIn(columns);
  return sheet.rows.map(({ line, values }) => {
    for (const heading of isPrinted ? [] : roles)
      if (typeof values[heading] === 'string') values[heading] = values[heading].trim();
    const read = (value: unknown) => readValue(value, line, isPrinted);
    const fields: Fields = {};
    const name = columns.name === undefined ? undefined : values[columns.name];
    if (name != null) fields.name = isFields(name) || Array.isArray(name) ? read(name) : `${name}`;
    for (const [heading, value] of Object.entries(values)) {
      const field = others.get(heading);
      if (field !== undefined) fields[field] = read(value);
    }
    const id = columns.id === undefined ? undefined : readId(values[columns.id], columns.id, line);
    if (columns.id !== undefined && id === undefined) throw new BadInput(`${quoted(columns.id)} is empty.`, line);
    // A stored node need not have a name, so neither need one that was printed.
    if (columns.name !== undefined && !fields.name && !isPrinted)
      throw new BadInput(`${quoted(columns.name)} is empty.`, line);
    return { line, id, fields, children: [] };
  });
}

function linkByParent(
  rows: readonly Row[],
  entries: readonly Entry[],
  heading: string,
  stored: readonly StoredNode[],
): Link[] {
  const ids = new Set([...entries, ...stored].map(({ id }) => id));
  const resolve = (given: string | undefined) => {
    if (given === undefined || ids.has(given)) return given;
    // A data frame writes 12 as 12.0 in a column that has empty cells.
    const whole = given.replace(/^(\d+)\.0$/, '$1');
    if (ids.has(whole)) return whole;
    return NO_PARENT.test(given) ? undefined : given;
  };
  return entries.map((entry, index) => ({
    entry,
    ref: entry.id,
    parentRef: resolve(readId(rows[index]?.values[heading], heading, entry.line)),
  }));
}

const linkByNesting = (rows: readonly Row[], entries: readonly Entry[]): Link[] =>
  rows.map((row, index) => ({ entry: entries[index] as Entry, ref: row, parentRef: row.above }));

/** A row is under the nearest one above it whose level is one less. Levels count from 0 or from 1. */
function linkByLevelNumber(rows: readonly Row[], entries: readonly Entry[], heading: string): Link[] {
  const open: Entry[] = [];
  let top: number | undefined;
  return entries.map((entry, index) => {
    const text = `${rows[index]?.values[heading] ?? ''}`;
    // Also "Tier 2", and the "..2" with which some programs indent the column.
    const level = Number(/^[\p{L}. ]*(\d+)(\.0+)?$/u.exec(text)?.[1]);
    if (Number.isNaN(level))
      throw new BadInput(`${quoted(heading)} must be a whole number, and is ${quoted(text)}.`, entry.line);
    top ??= Math.min(level, 1);
    if (level < top) throw new BadInput(`level ${level} is above that of the first row, which is a root.`, entry.line);
    if (level - top > open.length)
      throw new BadInput(`this row of level ${level} has no parent of level ${level - 1} above it.`, entry.line);
    open.splice(level - top, open.length, entry);
    return { entry, ref: entry, parentRef: open.at(-2) };
  });
}

/** `stored` are the nodes that stay beside those of the file, and that its rows may name as their parents. */
export function buildTree(table: Table, flags: Flags, stored: readonly StoredNode[]): Tree {
  const { rows, isNested } = table.sheet;
  const { id, name, path, parentPath, levels, levelNumber, parent } = table.columns;
  const { codes, separator } = flags;
  const entries = entriesOf(table);
  const byIds = (links: Link[], what: string) =>
    assemble(
      withStoredParents(links, stored, what, (node) => node.id ?? node),
      what,
    );
  if (codes) return byIds(linkByCodes(entries, stored, flags), 'id');
  if (path !== undefined) return assemble(linkByPath(rows, entries, path, separator), 'path');
  if (parentPath !== undefined) return assemble(linkByParentPath(rows, entries, parentPath, stored, separator), 'path');
  if (separator !== undefined)
    throw new BadInput('--separator is for paths and codes. Add --path, --parent-path or --codes, or leave it out.');
  if (levels) return assemble(linkByLevels(rows, entries, levels, flags.emptyLevels), 'path');
  if (levelNumber !== undefined) return assemble(linkByLevelNumber(rows, entries, levelNumber), 'row');
  if (isNested) return assemble(linkByNesting(rows, entries), 'row');
  const hasNamesAsIds = id === name && flags.id === undefined;
  try {
    return byIds(linkByParent(rows, entries, parent as string, stored), hasNamesAsIds ? 'name' : 'id');
  } catch (error) {
    if (error instanceof BadInput && hasNamesAsIds)
      error.message += ` The names serve as ids, unless you name a column with --id. ${columnsInWords(table.sheet)}`;
    throw error;
  }
}
