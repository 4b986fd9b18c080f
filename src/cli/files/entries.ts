/** The nodes of a file, and the one check that every shape of file passes: for duplicates, missing parents and cycles. */
import { BadInput, listed, MAX_LEVELS, NoHierarchy, type Place, placeInWords, quoted, tooDeep } from './errors.js';
import type { Fields } from './sheet.js';

/** A node of the tree that a file is imported into. */
export interface StoredNode {
  /** Its `_id`, its name and its key. */
  readonly row: Fields;
  /** Its key, as the text that a file would have for its id. */
  readonly id: string | undefined;
  readonly above: StoredNode | undefined;
  /** Its place in display order. */
  readonly rank: number;
}

/** A node as the file gives it. */
export interface Entry {
  readonly line: Place;
  readonly id: string | undefined;
  /** The name and the other columns. */
  readonly fields: Fields;
  readonly children: Entry[];
  /** Set for an ancestor that is not in the file, and stays as it is. It has the line of a row below it. */
  readonly stored?: StoredNode;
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

export const haveIds = (entries: readonly Entry[]) => entries.every(({ id, stored }) => id !== undefined || stored);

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
  const ids = [...trail, entry].map(({ id, stored }) => id ?? `${stored?.row.name}`);
  const cycle = listed(ids.slice([...trail].indexOf(entry)));
  throw new BadInput(`the parents form a cycle: ${cycle}.`, entry.line);
}

/** Gives each entry its children, in the order of the links. `what` is the word for a ref in messages. */
export function assemble(links: readonly Link[], what: string): { roots: Entry[]; entries: Entry[] } {
  const given = links.map(({ entry }) => entry);
  const byRef = indexBy(given, what, (_, index) => links[index]?.ref);
  if (what !== 'id') indexBy(given, 'id', ({ id }) => id);
  const parents = new Map<Entry, Entry>();
  const roots: Entry[] = [];
  for (const { entry, parentRef } of links) {
    const parent = byRef.get(parentRef);
    if (!parent && parentRef !== undefined) {
      // If no row at all finds its parent, the column probably holds something else.
      const Refusal = links.some((link) => byRef.has(link.parentRef)) ? BadInput : NoHierarchy;
      throw new Refusal(`no row has the parent's ${what}, ${quoted(`${parentRef}`)}.`, entry.line);
    }
    if (parent && parent !== entry) {
      parent.children.push(entry);
      parents.set(entry, parent);
    } else roots.push(entry);
  }

  const entries = inOrder(roots);
  for (const entry of entries) parents.delete(entry);
  refuseCycle(parents);
  if (!haveIds(entries))
    for (const siblings of [roots, ...entries.map(({ children }) => children)])
      if (siblings.length > 1) indexBy(siblings, 'name', ({ fields }) => fields.name);
  return { roots, entries };
}
