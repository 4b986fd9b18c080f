/** The nodes that an import would change, one a line. */
import { toText, valueKey } from '../database/types.js';
import type { StoredNode } from '../files/entries.js';
import type { NestedNode } from '../files/index.js';
import { storedPath } from '../files/stored.js';
import type { Matches } from './matching.js';

const VERBS = { modified: 'modify', moved: 'move', reordered: 'reorder', deleted: 'delete' } as const;
type Kind = keyof typeof VERBS;

/** A node of the file goes by its path there, and any other by its path in the stored tree. */
export function listChanges(
  nodes: readonly NestedNode[],
  matches: Matches,
  stored: readonly StoredNode[],
  ids: Record<Kind, unknown[]>,
): string[] {
  const changes = new Map<string, Kind[]>();
  for (const kind of Object.keys(VERBS) as Kind[])
    for (const id of ids[kind].map(valueKey)) changes.set(id, [...(changes.get(id) ?? []), kind]);

  const lines: string[] = [];
  const add = (verb: string, text: string) => lines.push(`${verb.padEnd(8)} ${text}`);
  const addKinds = (node: StoredNode, path?: string) => {
    for (const kind of changes.get(valueKey(node.row._id)) ?? []) {
      const was = storedPath(node, ' > ');
      add(VERBS[kind], path === undefined || path === was ? was : `${path}  (was ${was})`);
    }
    changes.delete(valueKey(node.row._id));
  };
  const visit = (siblings: readonly NestedNode[], start: string) => {
    for (const node of siblings) {
      const match = matches.get(node);
      const path = start + toText(node.name ?? match?.row.name ?? match?.row._id ?? '?');
      if (match) addKinds(match, path);
      else add('insert', path);
      visit(node.children, `${path} > `);
    }
  };
  visit(nodes, '');
  for (const node of stored) addKinds(node);
  return lines;
}
