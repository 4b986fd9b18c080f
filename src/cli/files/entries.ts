/** The nodes of a file, and the one check that every shape of file passes: for duplicates, missing parents and cycles. */
import { BadInput, listed, MAX_LEVELS, type Place, placeInWords, quoted, tooDeep } from './errors.js';
import type { Fields } from './sheet.js';

/** A node as the file gives it. */
export interface Entry {
  readonly line: Place;
  readonly id: string | undefined;
  /** The name and the other columns. */
  readonly fields: Fields;
  readonly children: Entry[];
}

/** What every shape ends as. A ref is whatever the shape knows a node by, such as its id or its path. */
export interface Link {
  readonly entry: Entry;
  readonly ref: unknown;
  /** Undefined, or the link's own ref, for a root. */
  readonly parentRef: unknown;
}

/** Refuses the second of two entries that have the same key. */
export function indexBy(
  entries: readonly Entry[],
  what: string,
  keyOf: (entry: Entry, index: number) => unknown,
): Map<unknown, Entry> {
  const byKey = new Map<unknown, Entry>();
  for (const [index, entry] of entries.entries()) {
    const key = keyOf(entry, index);
    const twin = byKey.get(key);
    if (twin)
      throw new BadInput(`the ${what} ${quoted(`${key}`)} is already on ${placeInWords(twin.line)}.`, entry.line);
    if (key !== undefined) byKey.set(key, entry);
  }
  return byKey;
}

/** Every entry, in display order. */
function inOrder(entries: readonly Entry[], list: Entry[] = [], level = 1): Entry[] {
  for (const entry of entries) {
    if (level > MAX_LEVELS) throw tooDeep(entry.line);
    list.push(entry);
    inOrder(entry.children, list, level + 1);
  }
  return list;
}

/** `parents` has the entries that no root leads to. Each is in a cycle, or below one. */
function refuseCycle(parents: ReadonlyMap<Entry, Entry>): void {
  const trail = new Set<Entry>();
  let [entry] = parents.keys();
  for (; entry && !trail.has(entry); entry = parents.get(entry)) trail.add(entry);
  if (!entry) return;
  const ids = [...trail].map(({ id }) => id as string);
  const cycle = listed([...ids.slice(ids.indexOf(entry.id as string)), entry.id as string]);
  throw new BadInput(`the parents form a cycle: ${cycle}.`, entry.line);
}

/** Gives each entry its children, in the order of the links. `what` is the word for a ref in messages. */
export function assemble(links: readonly Link[], what: string): { roots: Entry[]; entries: Entry[] } {
  const given = links.map(({ entry }) => entry);
  if (what !== 'id') indexBy(given, 'id', ({ id }) => id);
  const byRef = indexBy(given, what, (_, index) => links[index]?.ref);
  const parents = new Map<Entry, Entry>();
  const roots: Entry[] = [];
  for (const { entry, parentRef } of links) {
    const parent = byRef.get(parentRef);
    if (!parent && parentRef !== undefined)
      throw new BadInput(`no row has the parent's ${what}, ${quoted(`${parentRef}`)}.`, entry.line);
    if (parent && parent !== entry) {
      parent.children.push(entry);
      parents.set(entry, parent);
    } else roots.push(entry);
  }

  const entries = inOrder(roots);
  for (const entry of entries) parents.delete(entry);
  refuseCycle(parents);
  if (entries.some(({ id }) => id === undefined))
    for (const siblings of [roots, ...entries.map(({ children }) => children)])
      if (siblings.length > 1) indexBy(siblings, 'name', ({ fields }) => fields.name);
  return { roots, entries };
}
