/** The nodes that an import would change, one a line. */
import type { NestedNode, TreeFile } from '../../files/index.js';
import type { Fields } from '../../files/sheet.js';
import { SORT_KEY } from '../database/layout.js';
import type { Trees } from '../database/open.js';
import { toText, typeOf } from '../database/types.js';

const VERBS = { modified: 'modify', moved: 'move', reordered: 'reorder', deleted: 'delete' } as const;
type Kind = keyof typeof VERBS;

interface Stored {
  readonly id: string;
  readonly name: unknown;
  readonly above: Stored | undefined;
}

const keyOf = (value: unknown) => `${typeOf(value)} ${toText(value)}`;
const below = (path: string, name: unknown) => `${path && `${path} > `}${toText(name)}`;
const pathOf = (node: Stored | undefined): string => (node ? below(pathOf(node.above), node.name) : '');

/** A node of the file goes by its path there, and any other by its path in the stored tree. */
export async function listChanges(trees: Trees, { nodes, match }: TreeFile, ids: Record<Kind, unknown[]>) {
  const { filter, collation, parentField } = trees;
  const matchOf = (fields: Fields, above: Stored | undefined) =>
    'key' in match ? keyOf(fields[match.key]) : `${above?.id}\0${keyOf(fields.name)}`;
  const [byId, byMatch] = [new Map<string, Stored>(), new Map<string, Stored>()];
  const projection = { name: 1, [parentField]: 1, ...('key' in match && { [match.key]: 1 }) };
  const options = { projection, collation, sort: { [SORT_KEY]: 1 }, allowDiskUse: true } as const;
  for await (const row of trees.nodes.find(filter, options)) {
    const stored = { id: keyOf(row._id), name: row.name ?? row._id, above: byId.get(keyOf(row[parentField])) };
    byId.set(stored.id, stored);
    byMatch.set(matchOf(row, stored.above), stored);
  }

  const changes = new Map<Stored, Kind[]>();
  for (const kind of Object.keys(VERBS) as Kind[]) {
    for (const stored of ids[kind].map((id) => byId.get(keyOf(id))))
      if (stored) changes.set(stored, [...(changes.get(stored) ?? []), kind]);
  }
  const lines: string[] = [];
  const add = (verb: string, text: string) => lines.push(`${verb.padEnd(8)} ${text}`);
  const addKinds = (stored: Stored, path: string) => {
    const was = pathOf(stored) === path ? '' : `  (was ${pathOf(stored)})`;
    for (const kind of changes.get(stored) ?? []) add(VERBS[kind], path + was);
    changes.delete(stored);
  };
  const visit = (siblings: readonly NestedNode[], start: string, above: Stored | undefined) => {
    for (const node of siblings) {
      const isUnderNewNode = start !== '' && !above && !('key' in match);
      const stored = isUnderNewNode ? undefined : byMatch.get(matchOf(node, above));
      const path = below(start, node.name ?? stored?.name ?? '?');
      if (!stored) add('insert', path);
      else if (changes.has(stored)) addKinds(stored, path);
      visit(node.children, path, stored);
    }
  };
  visit(nodes, '', undefined);
  for (const stored of byId.values()) if (changes.has(stored)) addKinds(stored, pathOf(stored));
  return lines;
}
