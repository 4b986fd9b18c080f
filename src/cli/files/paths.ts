/** The shapes that know a node by the names from its root down: a path, a column for each level, or the parent's path. */
import type { Entry, Link } from './entries.js';
import { BadInput, MAX_LEVELS, MAX_NODES, type Place, quoted, tooDeep, tooMany } from './errors.js';
import { isFields, type Row } from './sheet.js';
import { NO_PARENT } from './values.js';

export const USUAL_SEPARATOR = '>';
const OTHER_SEPARATOR = /[/\\|»›→]/;
const ARROW = /\s[-=]>\s/;
const SPACED_SEPARATOR = /(?<!\S)>(?!\S)/;

const isName = (value: unknown) => value !== null && !isFields(value) && !Array.isArray(value);

/** A path, as a ref that takes the same room at any depth. */
class Path {
  below: Map<string, Path> | undefined;
  /** Whether a row has this path. Otherwise only the paths below it imply the node. */
  isGiven = false;

  constructor(
    readonly name = '',
    readonly above?: Path,
    /** The index of its link. */
    readonly index = -1,
  ) {}

  toString(): string {
    return this.above?.above ? `${this.above} > ${this.name}` : this.name;
  }
}

/** Links each entry at its path, and adds the ancestors that have no row, in order of first mention. */
function linkByNames(entries: readonly Entry[], namesOf: (index: number) => readonly string[]): Link[] {
  const top = new Path();
  const links: Link[] = [];
  const linkAt = (path: Path, entry: Entry) => ({
    entry: { ...entry, fields: { name: path.name, ...entry.fields }, children: [] },
    ref: path,
    parentRef: path.above === top ? undefined : path.above,
  });
  for (const [index, entry] of entries.entries()) {
    const { line, id, fields } = entry;
    let path = top;
    for (const name of namesOf(index)) {
      path.below ??= new Map();
      // "é" has two spellings in Unicode, which look the same.
      const key = name.normalize();
      const next = path.below.get(key) ?? new Path(name, path, links.length);
      if (next.index === links.length) {
        path.below.set(key, next);
        if (links.push(linkAt(next, { line, id: undefined, fields: {}, children: [] })) > MAX_NODES)
          throw tooMany(line);
      }
      path = next;
    }
    if ('name' in fields && `${fields.name}`.normalize() !== path.name.normalize())
      throw new BadInput('"name" is not the last part of the path. Rename that column, or correct it.', line);
    // A path that is only repeated says nothing new. With other values it is a second node, which the check refuses.
    if (!path.isGiven) links[path.index] = linkAt(path, entry);
    else if (id !== undefined || Object.keys(fields).length > 0) links.push(linkAt(path, entry));
    path.isGiven = true;
  }
  return links;
}

/** The names in a text such as "/A/B/", where a separator at either end means nothing. */
export function splitPath(text: string, separator: string): string[] {
  const names = text.split(separator, MAX_LEVELS + 3).map((name) => name.trim());
  return names.slice(names[0] === '' ? 1 : 0, names.at(-1) === '' ? -1 : undefined);
}

/** Returns what splits a path at ">". Where the separators have spaces around them, the ">" of "Age >5" is part of a name. */
function usualSplitter(paths: readonly unknown[]) {
  const roots = new Set<string>();
  for (const path of paths) {
    const [root = '', below] = typeof path === 'string' ? path.split(SPACED_SEPARATOR, 2) : [];
    if (below !== undefined) roots.add(root.trim());
  }
  return (path: string, line: Place) => {
    const isSpaced = SPACED_SEPARATOR.test(path) || roots.has(path);
    if (!isSpaced && ARROW.test(path)) throw new BadInput('the names of a path must be separated by ">" alone.', line);
    return path.split(isSpaced ? SPACED_SEPARATOR : USUAL_SEPARATOR, MAX_LEVELS + 1);
  };
}

export function linkByPath(
  rows: readonly Row[],
  entries: readonly Entry[],
  heading: string,
  separator?: string,
): Link[] {
  const paths = rows.map(({ values }) => values[heading]);
  const isUsual = separator === undefined || separator === USUAL_SEPARATOR;
  const split = isUsual ? usualSplitter(paths) : (path: string) => splitPath(path, separator);
  const links = linkByNames(entries, (index) => {
    const [path, { line }] = [paths[index], rows[index] as Row];
    const parts = typeof path === 'string' ? split(path, line) : path;
    if (!Array.isArray(parts) || parts.length === 0 || !parts.every(isName))
      throw new BadInput(
        `${quoted(heading)} must be a path such as ${quoted(`A${isUsual ? ' > ' : separator}B`)}.`,
        line,
      );
    if (parts.length > MAX_LEVELS) throw tooDeep(line);
    const names = parts.map((part) => `${part}`.trim());
    if (names.includes('')) throw new BadInput(`the path ${quoted(names.join(' > '))} has an empty name.`, line);
    return names;
  });
  // Paths with another separator would all pass for roots.
  const mayBeMisread = separator === undefined && links.every(({ parentRef }) => parentRef === undefined);
  const odd = mayBeMisread && links.find(({ ref }) => OTHER_SEPARATOR.test(`${ref}`));
  if (odd) {
    const advice = 'If this one should, separate the names with ">". If not, pass --separator ">".';
    throw new BadInput(`no path has a second level. ${advice}`, odd.entry.line);
  }
  return links;
}

/** Empty cells in front of a row's first name stand for the names in the row above. */
export function linkByLevels(rows: readonly Row[], entries: readonly Entry[], headings: readonly string[]): Link[] {
  let above: string[] = [];
  return linkByNames(entries, (index) => {
    const { line, values } = rows[index] as Row;
    const cells = headings.map((heading) => {
      const value = (Object.hasOwn(values, heading) ? values[heading] : undefined) ?? '';
      if (!isName(value)) throw new BadInput(`${quoted(heading)} must be a name.`, line);
      return `${value}`;
    });
    const [first, last] = [cells.findIndex((cell) => cell !== ''), cells.findLastIndex((cell) => cell !== '')];
    if (first < 0) throw new BadInput('the row has a name at none of the levels.', line);
    const names = cells.slice(0, last + 1).map((cell, level) => (level < first ? (above[level] ?? '') : cell));
    const gap = headings[names.indexOf('')];
    if (gap !== undefined)
      throw new BadInput(`${quoted(cells[last] as string)} has no parent, as ${quoted(gap)} is empty.`, line);
    above = names;
    return names;
  });
}

/** Each row is one node here, so a path that leads to no row is a mistake, and implies nothing. */
export function linkByParentPath(
  rows: readonly Row[],
  entries: readonly Entry[],
  heading: string,
  separator = USUAL_SEPARATOR,
): Link[] {
  // A name may hold the separator, so a ref is the whole text of a path, and is split only to drop stray spaces.
  const refOf = (text: string) => splitPath(text, separator).join(separator).normalize();
  const names = new Set(entries.map(({ fields }) => fields.name));
  return entries.map((entry, index) => {
    const parts = [rows[index]?.values[heading] ?? ''].flat();
    if (!parts.every(isName)) throw new BadInput(`${quoted(heading)} must be the parent's path.`, entry.line);
    const parentRef = refOf(parts.join(separator));
    const isRoot = parentRef === '' || (NO_PARENT.test(parentRef) && !names.has(parentRef));
    const name = `${entry.fields.name}`;
    if (isRoot) return { entry, ref: refOf(name), parentRef: undefined };
    if (parentRef.split(separator).length >= MAX_LEVELS) throw tooDeep(entry.line);
    return { entry, ref: refOf(parentRef + separator + name), parentRef };
  });
}
