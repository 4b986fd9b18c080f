/** From a sheet to a tree. Each shape of file has its own way to link the rows, and then all pass the same check. */
import { linkByCodes } from './codes.js';
import { chooseColumns, printedColumns } from './columns.js';
import { assemble, type Entry, type Link } from './entries.js';
import { BadInput, quoted } from './errors.js';
import { type Columns, type Flags, headingsIn } from './flags.js';
import { linkByLevels, linkByParentPath, linkByPath } from './paths.js';
import { type Fields, isFields, type Row, type Sheet } from './sheet.js';
import { NO_PARENT, readId, readValue } from './values.js';

export interface Tree {
  readonly columns: Columns;
  readonly roots: readonly Entry[];
  /** In display order. */
  readonly entries: readonly Entry[];
}

function entriesOf(sheet: Sheet, columns: Columns): Entry[] {
  const isPrinted = printedColumns(sheet) !== undefined;
  const roles = headingsIn(columns);
  return sheet.rows.map(({ line, values }) => {
    for (const heading of isPrinted ? [] : roles)
      if (typeof values[heading] === 'string') values[heading] = values[heading].trim();
    const read = (value: unknown) => readValue(value, line, isPrinted);
    const fields: Fields = {};
    const name = columns.name === undefined ? undefined : values[columns.name];
    if (name != null) fields.name = isFields(name) || Array.isArray(name) ? read(name) : `${name}`;
    for (const [heading, value] of Object.entries(values)) if (!roles.includes(heading)) fields[heading] = read(value);
    const id = columns.id === undefined ? undefined : readId(values[columns.id], columns.id, line);
    if (columns.id !== undefined && id === undefined) throw new BadInput(`${quoted(columns.id)} is empty.`, line);
    // A stored node need not have a name, so neither need one that was printed.
    if (columns.name !== undefined && !fields.name && !isPrinted)
      throw new BadInput(`${quoted(columns.name)} is empty.`, line);
    return { line, id, fields, children: [] };
  });
}

function linkByParent(rows: readonly Row[], entries: readonly Entry[], heading: string): Link[] {
  const ids = new Set(entries.map(({ id }) => id));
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

function link(sheet: Sheet, columns: Columns, flags: Flags): [links: Link[], what: string] {
  const { rows, isNested } = sheet;
  const { path, parentPath, levels, parent } = columns;
  const { codes, separator } = flags;
  const entries = entriesOf(sheet, columns);
  if (codes) return [linkByCodes(entries, flags), 'id'];
  if (path !== undefined) return [linkByPath(rows, entries, path, separator), 'path'];
  if (parentPath !== undefined) return [linkByParentPath(rows, entries, parentPath, separator), 'path'];
  if (separator !== undefined)
    throw new BadInput('--separator is for paths and codes. Add --path, --parent-path or --codes, or leave it out.');
  if (levels) return [linkByLevels(rows, entries, levels), 'path'];
  return isNested ? [linkByNesting(rows, entries), 'row'] : [linkByParent(rows, entries, parent as string), 'id'];
}

export const isFlat = ({ roots, entries }: Tree) => roots.length === entries.length;

export function buildTree(sheet: Sheet, flags: Flags): Tree {
  const columns = chooseColumns(sheet, flags);
  return { columns, ...assemble(...link(sheet, columns, flags)) };
}
