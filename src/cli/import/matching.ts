/** Which stored node each node of a file stands for. */
import { SORT_KEY } from '../database/layout.js';
import type { Trees } from '../database/open.js';
import { toText, valueKey } from '../database/types.js';
import { DEFAULT_KEY } from '../files/columns.js';
import type { StoredNode } from '../files/entries.js';
import type { NestedNode, TreeFile } from '../files/index.js';
import { finderOf } from '../files/stored.js';

export type Matches = ReadonlyMap<NestedNode, StoredNode>;

/** The stored tree, in display order. */
export async function loadStored({ nodes, filter, collation, parentField }: Trees, key: string): Promise<StoredNode[]> {
  const byId = new Map<string, StoredNode>();
  const projection = { name: 1, [parentField]: 1, [DEFAULT_KEY]: 1, [key]: 1 };
  for await (const row of nodes.find(filter, { projection, collation, sort: { [SORT_KEY]: 1 }, allowDiskUse: true })) {
    const above = byId.get(valueKey(row[parentField]));
    byId.set(valueKey(row._id), { row, id: toText(row[key]) || undefined, above, rank: byId.size });
  }
  return [...byId.values()];
}

/** A node goes by its key. In a file in which some have none, the rest go by their names among their siblings. */
export function matchNodes(file: TreeFile, stored: readonly StoredNode[], key: string) {
  const matches = new Map(file.holders);
  const byKey = finderOf(stored, key, ({ row }) => valueKey(row[key]));
  for (const [node, line] of file.lines) {
    const found = node[key] !== undefined && byKey(valueKey(node[key]), line, node[key]);
    if (found) matches.set(node, found);
  }
  const claimed = new Set(matches.values());
  const placeOf = (above: StoredNode | undefined, name: unknown) => `${above?.rank} ${valueKey(name)}`;
  const byName = finderOf(stored, 'name', ({ above, row }) => placeOf(above, row.name));
  const matchByName = (siblings: readonly NestedNode[], above: StoredNode | undefined, isUnderNewNode: boolean) => {
    for (const node of siblings) {
      const isOpen = !isUnderNewNode && !matches.has(node);
      const found = isOpen && byName(placeOf(above, node.name), file.lines.get(node), node.name);
      if (found && !claimed.has(found)) matches.set(node, found);
      matchByName(node.children, matches.get(node), !matches.has(node));
    }
  };
  if ('pathField' in file.match) matchByName(file.nodes, undefined, false);

  // `syncTree` matches again under the lock, which is safer. It takes one field for that, so a mixture goes by `_id`.
  const holdersHaveKeys = [...file.holders.values()].every(({ id }) => id !== undefined);
  const isMixed = 'key' in file.match ? !holdersHaveKeys : claimed.size > 0;
  const field = isMixed ? '_id' : key;
  for (const [node, { row }] of isMixed ? matches : file.holders) node[field] = row[field];
  return { matches, match: isMixed ? { key: '_id' } : file.match };
}

/** `syncTree` orders all the siblings that it is given. So each holder is put where it stands among the stored ones. */
export function keepHoldersInPlace({ nodes, holders }: TreeFile, matches: Matches): void {
  const rankOf = (node: NestedNode) => matches.get(node)?.rank as number;
  const arrange = (siblings: NestedNode[], above: StoredNode | undefined) => {
    const staying = new Set(siblings.filter((node) => matches.has(node) && matches.get(node)?.above === above));
    const listed = siblings.filter((node) => !holders.has(node));
    let [from, to] = [0, 0];
    for (const slot of [...staying].sort((a, b) => rankOf(a) - rankOf(b))) {
      if (holders.has(slot)) siblings[to++] = slot;
      // A newcomer goes in front of the next listed sibling.
      else
        do siblings[to++] = listed[from] as NestedNode;
        while (!staying.has(listed[from++] as NestedNode));
    }
    while (from < listed.length) siblings[to++] = listed[from++] as NestedNode;
  };
  const parents = new Set([...holders.values()].map(({ above }) => above));
  if (parents.has(undefined)) arrange(nodes, undefined);
  for (const [node, stored] of matches) if (parents.has(stored)) arrange(node.children, stored);
}
