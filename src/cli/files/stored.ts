/** A file may hold a part of a tree. Its rows then hang under nodes that are only stored. */
import type { Link, StoredNode } from './entries.js';
import { BadInput, type Place, quoted } from './errors.js';

export const storedPath = ({ row, above }: StoredNode, separator: string): string =>
  `${above ? storedPath(above, separator) + separator : ''}${row.name ?? row._id}`;

/** Returns what finds the stored node with a key, and refuses to choose between two. `what` is the word for the key. */
export function finderOf(stored: readonly StoredNode[], what: string, keyOf: (node: StoredNode) => unknown) {
  const byKey = new Map<unknown, StoredNode>();
  const repeated = new Set<unknown>();
  return (key: unknown, line: Place | undefined, shown = key): StoredNode | undefined => {
    // Most files never ask.
    for (const node of byKey.size === 0 ? stored : []) {
      const own = keyOf(node);
      if (byKey.has(own)) repeated.add(own);
      byKey.set(own, node);
    }
    if (repeated.has(key))
      throw new BadInput(`two stored nodes have the ${what} ${quoted(`${shown}`)}. Change one.`, line);
    return byKey.get(key);
  };
}

/** Adds a link for each parent that is stored but not in the file, and for its ancestors up to one that is. */
export function withStoredParents(
  links: Link[],
  stored: readonly StoredNode[],
  what: string,
  refOf: (node: StoredNode) => unknown,
): Link[] {
  const refs = new Set(links.map(({ ref }) => ref)).add(undefined);
  const find = finderOf(stored, what, refOf);
  // The loop also meets the links that it adds.
  for (const { entry, parentRef: ref } of links) {
    const node = refs.has(ref) ? undefined : find(ref, entry.line);
    if (!node) continue;
    refs.add(ref);
    const holder = { line: entry.line, id: node.id, fields: {}, children: [], stored: node };
    links.push({ entry: holder, ref, parentRef: node.above && refOf(node.above) });
  }
  return links;
}
