/** The shapes that know a node by the names from its root down: a path, a column for each level, or the parent's path. */
import type { Entry, Link, StoredNode } from './entries.js';
import {
  BadInput,
  MAX_LEVELS,
  MAX_NODES,
  NoHierarchy,
  type Place,
  placeInWords,
  quoted,
  tooDeep,
  tooMany,
} from './errors.js';
import type { Flags } from './flags.js';
import { isFields, type Row } from './sheet.js';
import { storedPath, withStoredParents } from './stored.js';
import { NO_PARENT } from './values.js';

export const USUAL_SEPARATOR = '>';
const OTHER_SEPARATOR = /[/\\|»›→]|[.:;,]\S/;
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
      throw new NoHierarchy('"name" is not the last part of the path. Rename that column, or correct it.', line);
    // A path that is only repeated says nothing new. With other values it is a second node, which the check refuses.
    if (!path.isGiven) links[path.index] = linkAt(path, entry);
    else if (id !== undefined || Object.keys(fields).length > 0) links.push(linkAt(path, entry));
    path.isGiven = true;
  }
  return links;
}

/** The names in a text such as "/A/B/", where a separator at either end means nothing. */
function splitPath(text: string, separator: string): string[] {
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
    if (!isSpaced && ARROW.test(path))
      throw new BadInput('the names of a path must be separated by ">" alone, or by --separator.', line);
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
      throw new NoHierarchy(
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
    const advice = 'Name what joins its names with --separator, or pass --separator ">" if all are roots.';
    throw new NoHierarchy(`no path has a ">". ${advice}`, odd.entry.line);
  }
  return links;
}

function levelsIn({ line, values }: Row, headings: readonly string[]): string[] {
  const cells = headings.map((heading) => {
    const value = (Object.hasOwn(values, heading) ? values[heading] : undefined) ?? '';
    if (!isName(value)) throw new BadInput(`${quoted(heading)} must be a name.`, line);
    return `${value}`;
  });
  const last = cells.findLastIndex((cell) => cell !== '');
  if (last < 0) throw new BadInput('the row has a name at none of the levels.', line);
  return cells.slice(0, last + 1);
}

/** A file that leaves a parent empty to repeat it has no reason to spell one out twice. So empty may mean "none" there. */
function refuseMixedLevels(rows: readonly Row[], table: readonly string[][], paths: readonly string[][]): void {
  const empty = rows[table.findIndex(([first]) => first === '')];
  if (!empty) return;
  const wasParent = new Map<string, boolean>();
  for (const [index, names] of paths.entries()) {
    for (const [level, name] of names.entries()) {
      if (table[index]?.[level] === '') continue;
      const [path, isParent] = [
        names
          .slice(0, level + 1)
          .join('\0')
          .normalize(),
        level < names.length - 1,
      ];
      if (wasParent.get(path) || (isParent && wasParent.has(path))) {
        const again = `${placeInWords(rows[index]?.line ?? 0)} spells ${quoted(name)} out again`;
        const advice =
          'Pass --empty-levels repeat if it stands for the name above, or --empty-levels skip if for none.';
        throw new BadInput(`a level is empty here, although ${again}. ${advice}`, empty.line);
      }
      wasParent.set(path, isParent);
    }
  }
}

/** Unless they are skipped, empty cells in front of a row's first name stand for the names in the row above. */
export function linkByLevels(
  rows: readonly Row[],
  entries: readonly Entry[],
  headings: readonly string[],
  emptyLevels: Flags['emptyLevels'],
): Link[] {
  const table = rows.map((row) => levelsIn(row, headings));
  let above: string[] = [];
  const paths = table.map((cells, index) => {
    if (emptyLevels === 'skip') return cells.filter((cell) => cell !== '');
    const first = cells.findIndex((cell) => cell !== '');
    above = cells.map((cell, level) => (level < first ? (above[level] ?? '') : cell));
    const gap = headings[above.indexOf('')];
    if (gap === undefined) return above;
    const reason = `${quoted(cells.at(-1) as string)} has no parent, as ${quoted(gap)} is empty.`;
    throw new BadInput(`${reason} Pass --empty-levels skip if it has no such level.`, rows[index]?.line);
  });
  if (emptyLevels === undefined) refuseMixedLevels(rows, table, paths);
  return linkByNames(entries, (index) => paths[index] as string[]);
}

/** Each row is one node here, so a path that leads to no row and no stored node is a mistake, and implies nothing. */
export function linkByParentPath(
  rows: readonly Row[],
  entries: readonly Entry[],
  heading: string,
  stored: readonly StoredNode[],
  separator = USUAL_SEPARATOR,
): Link[] {
  // A name may hold the separator, so a ref is the whole text of a path, and is split only to drop stray spaces.
  const refOf = (text: string) => splitPath(text, separator).join(separator).normalize();
  const names = new Set(entries.map(({ fields }) => fields.name));
  for (const { row, above } of stored) if (!above) names.add(row.name);
  const links = entries.map((entry, index) => {
    const parts = [rows[index]?.values[heading] ?? ''].flat();
    if (!parts.every(isName)) throw new BadInput(`${quoted(heading)} must be the parent's path.`, entry.line);
    const parentRef = refOf(parts.join(separator));
    const isRoot = parentRef === '' || (NO_PARENT.test(parentRef) && !names.has(parentRef));
    const name = `${entry.fields.name}`;
    if (isRoot) return { entry, ref: refOf(name), parentRef: undefined };
    if (parentRef.split(separator).length >= MAX_LEVELS) throw tooDeep(entry.line);
    return { entry, ref: refOf(parentRef + separator + name), parentRef };
  });
  return withStoredParents(links, stored, 'path', (node) => refOf(storedPath(node, separator)));
}
