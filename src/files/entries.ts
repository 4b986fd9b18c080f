/** From rows to a tree of entries: by parent ids, by nesting or by paths. */

import { type Columns, printedColumns } from './columns.js';
import { BadInput } from './failure.js';
import { MAX_LEVELS, MAX_NODES, tooDeep, tooMany } from './limits.js';
import { type Fields, isFields, type Row, type Sheet } from './sheet.js';
import { readId, readValue } from './values.js';
import { listed, quoted } from './wording.js';

/** A node as the file gives it. */
export interface Entry {
  line: number;
  id: string | undefined;
  /** The name and the other columns. */
  fields: Fields;
  readonly children: Entry[];
}

/** What exports put for "no parent". It means that only where no row has it as its id. */
export const NO_PARENT = /^(null|none|nil|n\/?a|\\N|0|-1?)$/i;
const OTHER_SEPARATOR = /[/\\|»›→]/;
const ARROW = /\s[-=]>\s/;
const SPACED_SEPARATOR = /(?<!\S)>(?!\S)/;

function trim(values: Fields, headings: readonly (string | undefined)[]): void {
  for (const heading of headings)
    if (heading !== undefined && typeof values[heading] === 'string') values[heading] = values[heading].trim();
}

function entryOf({ line, values }: Row, columns: Columns): Entry {
  const roles = Object.values(columns);
  const fields: Fields = {};
  const name = columns.name === undefined ? undefined : values[columns.name];
  if (name != null) fields.name = isFields(name) || Array.isArray(name) ? readValue(name, line) : `${name}`;
  for (const [heading, value] of Object.entries(values))
    if (!roles.includes(heading)) fields[heading] = readValue(value, line);
  const id = columns.id === undefined ? undefined : readId(values[columns.id], columns.id, line);
  if (columns.id !== undefined && id === undefined) throw new BadInput(`${quoted(columns.id)} is empty.`, line);
  return { line, id, fields, children: [] };
}

/** Refuses the second of two entries that have the same key. */
export function indexBy(entries: Iterable<Entry>, what: string, keyOf: (entry: Entry) => unknown): Map<unknown, Entry> {
  const index = new Map<unknown, Entry>();
  for (const entry of entries) {
    const key = keyOf(entry);
    const twin = index.get(key);
    if (twin) throw new BadInput(`the ${what} ${quoted(`${key}`)} is already on line ${twin.line}.`, entry.line);
    if (key !== undefined) index.set(key, entry);
  }
  return index;
}

function linkByParent(rows: readonly Row[], entries: readonly Entry[], heading: string): Entry[] {
  const byId = indexBy(entries, 'id', ({ id }) => id);
  const parents = new Map<Entry, Entry>();
  const roots: Entry[] = [];
  for (const [index, entry] of entries.entries()) {
    const parentId = readId(rows[index]?.values[heading], heading, entry.line);
    // A data frame writes 12 as 12.0 in a column that has empty cells.
    const parent = byId.get(parentId) ?? byId.get(parentId?.replace(/^(\d+)\.0$/, '$1'));
    if (!parent && parentId !== undefined && !NO_PARENT.test(parentId))
      throw new BadInput(`no row has the parent's id, ${quoted(parentId)}.`, entry.line);
    if (parent && parent !== entry) {
      parent.children.push(entry);
      parents.set(entry, parent);
    } else roots.push(entry);
  }

  // Whatever no root leads to is in a cycle, or below one.
  for (const entry of inOrder(roots)) parents.delete(entry);
  const trail = new Set<Entry>();
  let [entry] = parents.keys();
  for (; entry && !trail.has(entry); entry = parents.get(entry)) trail.add(entry);
  if (!entry) return roots;
  const ids = [...trail].map(({ id }) => id as string);
  const cycle = listed([...ids.slice(ids.indexOf(entry.id as string)), entry.id as string]);
  throw new BadInput(`the parents form a cycle: ${cycle}.`, entry.line);
}

function linkByNesting(rows: readonly Row[], entries: readonly Entry[], hasIds: boolean): Entry[] {
  const roots: Entry[] = [];
  const byRow = new Map(rows.map((row, index) => [row, entries[index] as Entry]));
  for (const [{ above }, entry] of byRow) ((above && byRow.get(above)?.children) ?? roots).push(entry);
  if (hasIds) indexBy(entries, 'id', ({ id }) => id);
  else
    for (const siblings of [roots, ...entries.map(({ children }) => children)])
      indexBy(siblings, 'name', ({ fields }) => fields.name);
  return roots;
}

/** `roots` has the first names of the paths whose separators have spaces around them. */
function namesIn({ line, values }: Row, heading: string, roots: ReadonlySet<string>): string[] {
  const path = values[heading];
  if (typeof path === 'string' && ARROW.test(path) && !SPACED_SEPARATOR.test(path) && !roots.has(path))
    throw new BadInput('the names of a path must be separated by ">" alone.', line);
  // Where the separators have spaces around them, the ">" of "Age >5" is part of a name.
  const parts =
    typeof path === 'string'
      ? path.split(SPACED_SEPARATOR.test(path) || roots.has(path) ? SPACED_SEPARATOR : '>', MAX_LEVELS + 1)
      : path;
  if (
    !Array.isArray(parts) ||
    parts.length === 0 ||
    parts.some((part) => part === null || isFields(part) || Array.isArray(part))
  )
    throw new BadInput(`${quoted(heading)} must be a path such as "A > B".`, line);
  if (parts.length > MAX_LEVELS) throw tooDeep(line);
  const names = parts.map((part) => `${part}`.trim());
  if (names.includes('')) throw new BadInput(`the path ${quoted(names.join(' > '))} has an empty name.`, line);
  return names;
}

function linkByPath(rows: readonly Row[], entries: readonly Entry[], heading: string): Entry[] {
  indexBy(entries, 'id', ({ id }) => id);
  const top: Entry = { line: 0, id: undefined, fields: {}, children: [] };
  const families = new Map<Entry, Map<string, Entry>>();
  const given = new Set<Entry>();
  const roots = new Set<string>();
  for (const { values } of rows) {
    const [root = '', below] = typeof values[heading] === 'string' ? values[heading].split(SPACED_SEPARATOR, 2) : [];
    if (below !== undefined) roots.add(root.trim());
  }
  let count = 0;
  for (const [index, { line, id, fields }] of entries.entries()) {
    const names = namesIn(rows[index] as Row, heading, roots);
    let entry = top;
    for (const name of names) {
      const family = families.get(entry) ?? new Map<string, Entry>();
      families.set(entry, family);
      const child = family.get(name) ?? { line, id: undefined, fields: { name }, children: [] };
      if (!family.has(name)) {
        if (++count > MAX_NODES) throw tooMany(line);
        family.set(name, child);
        entry.children.push(child);
      }
      entry = child;
    }
    if ('name' in fields && fields.name !== entry.fields.name)
      throw new BadInput('"name" is not the last part of the path. Rename that column, or correct it.', line);
    if (given.has(entry) && (id !== undefined || Object.keys(fields).length > 0))
      throw new BadInput(`the path ${quoted(names.join(' > '))} is already on line ${entry.line}.`, line);
    given.add(Object.assign(entry, { line, id, fields: { ...entry.fields, ...fields } }));
  }
  // Paths with another separator would all pass for roots.
  const odd = families.size === 1 && top.children.find(({ fields }) => OTHER_SEPARATOR.test(`${fields.name}`));
  if (odd) throw new BadInput('no path has a second level. If this one should, separate the names with ">".', odd.line);
  return top.children;
}

/** Every entry, in display order. */
export function inOrder(entries: readonly Entry[], list: Entry[] = [], level = 1): Entry[] {
  for (const entry of entries) {
    if (level > MAX_LEVELS) throw tooDeep(entry.line);
    list.push(entry);
    inOrder(entry.children, list, level + 1);
  }
  return list;
}

/** The roots. */
export function linkRows(sheet: Sheet, columns: Columns): Entry[] {
  const isPrinted = printedColumns(sheet) !== undefined;
  const { rows } = sheet;
  for (const { values } of isPrinted ? [] : rows) trim(values, Object.values(columns));
  const entries = rows.map((row) => entryOf(row, columns));
  if (columns.path !== undefined) return linkByPath(rows, entries, columns.path);
  // A stored node need not have a name, so neither need one that was printed.
  const nameless = isPrinted ? undefined : entries.find(({ fields }) => !fields.name);
  if (nameless) throw new BadInput(`${quoted(columns.name as string)} is empty.`, nameless.line);
  if (sheet.isNested) return linkByNesting(rows, entries, columns.id !== undefined);
  return linkByParent(rows, entries, columns.parent as string);
}
