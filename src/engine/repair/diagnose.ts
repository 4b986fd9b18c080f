/** Says what is wrong with a few nodes, from their parent ids up. */

import { uniqueBy } from '../store/lists.js';
import { childOf, type Place, type Row, SORT_KEY, type Tree, topOf, treeInfoAt } from '../store/place.js';
import type { Reader } from '../store/reader.js';
import { valueKey } from '../store/values.js';
import { cyclesOf, lineOf, NO_PARENT, ParentLinks } from './parent-links.js';
import { differences, hasTreeInfo, type ProblemKind, survivingPositions } from './problems.js';

// Loads nodes with all their ancestors, in a number of commands that does not grow with their depth.

/** After so many levels with a query each, one read of all the tree's parent ids is the cheaper way. */
const LEVELS_ONE_BY_ONE = 16;

/** By `valueKey` of the id. */
export type Rows = Map<string, Row>;

export class Ancestry {
  private links: ParentLinks | undefined;

  constructor(
    private readonly reader: Reader,
    readonly tree: Tree,
  ) {}

  /** The rows as they are now. Stored paths and `links` only suggest which to ask for, as either may be out of date. */
  async load(ids: readonly unknown[]): Promise<Rows> {
    const { reader } = this;
    const rows: Rows = new Map();
    const asked = new Set<string>();
    for (let [wanted, levels] = [ids, 0]; wanted.length > 0; levels++) {
      if (levels === LEVELS_ONE_BY_ONE) this.links ??= await ParentLinks.read(reader, this.tree, {}, {});
      const all = [...wanted, ...this.linkedAbove(wanted)].filter((id) => !asked.has(valueKey(id)));
      for (const id of all) asked.add(valueKey(id));
      const found = [...(await reader.byIds(all)).values()];
      for (const row of found) rows.set(valueKey(row._id), row);
      const pathOf = ({ treeInfo }: Row) => (levels === 0 && Array.isArray(treeInfo?.path) ? treeInfo.path : []);
      const above = found.flatMap((row) => [reader.store.layout.parentIdOf(row), ...pathOf(row)]);
      wanted = uniqueBy(above, valueKey).filter((id) => id != null && !asked.has(valueKey(id)));
    }
    return rows;
  }

  private linkedAbove(ids: readonly unknown[]): unknown[] {
    const { links } = this;
    if (!links) return [];
    const above = new Set<number>();
    const isNew = (node: number) => above.size < above.add(node).size;
    const lines = ids.flatMap((id) =>
      lineOf(links.parents, links.parents[links.numberOf(id) ?? NO_PARENT] ?? NO_PARENT, isNew),
    );
    return lines.map((node) => links.idOf(node));
  }
}

// Says what is wrong with a few nodes, from their parent ids up.

export interface Finding {
  readonly id: unknown;
  readonly kinds: ProblemKind[];
  /** Everything that the finding rests on. It differs if any of the nodes involved was written in between. */
  readonly evidence: string;
}

async function countChildren(reader: Reader, tree: Tree, ids: readonly unknown[]): Promise<Map<string, number>> {
  const { layout } = reader.store;
  const filter = { ...layout.inTree(tree), [layout.parentField]: { $in: ids } };
  const counts = new Map<string, number>();
  // Counted here, because a $group under a collation would merge the ids "a" and "A".
  for await (const row of await reader.cursor(filter, { projection: { _id: 0, [layout.parentField]: 1 } })) {
    const key = valueKey(row[layout.parentField]);
    counts.set(key, (counts.get(key) ?? 0) + 1);
  }
  return counts;
}

/** Returns what gives a node with its ancestors, nearest first, as far as they lead, and what stops them short of a root. */
function lineagesIn({ store: { layout } }: Reader, rows: Rows, tree: Tree) {
  const own = [...rows.values()].filter((row) => layout.treeOf(row).key === tree.key);
  const numbers = new Map(own.map((row, node) => [valueKey(row._id), node]));
  const parents = own.map((row) => numbers.get(valueKey(layout.parentIdOf(row))) ?? NO_PARENT);
  const cyclic = new Set([...cyclesOf(parents)].flat());

  return (row: Row, levels: number): { chain: Row[]; fault?: ProblemKind } => {
    const start = numbers.get(valueKey(row._id)) as number;
    if (cyclic.has(start)) return { chain: [row], fault: 'cycle' };
    const seen = new Set<number>();
    const line = lineOf(parents, start, (node) => seen.size <= levels && seen.size < seen.add(node).size);
    const chain = line.map((node) => own[node] as Row);
    const parentId = layout.parentIdOf(chain.at(-1) as Row);
    if (parentId === null || chain.length > levels) return { chain };
    const key = valueKey(parentId);
    return { chain, fault: numbers.has(key) ? 'cycle' : rows.has(key) ? 'parent-in-other-scope' : 'missing-parent' };
  };
}

function placeFaults(chain: readonly Row[], tree: Tree, childCount: number): ProblemKind[] {
  const node = chain[0] as Row;
  const own = survivingPositions(node.treeInfo);
  let place: Place = topOf(tree);
  for (const [level, row] of chain.toReversed().entries()) {
    // Where an ancestor has lost its position, the node's own memory of it is the best there is.
    place = childOf(place, row._id, survivingPositions(row.treeInfo)?.at(-1) ?? own?.[level] ?? 1n);
  }
  return differences(node.treeInfo ?? {}, treeInfoAt(place, childCount, 0));
}

/** A finding for each of the nodes that has something wrong. */
export async function diagnose(reader: Reader, ancestry: Ancestry, ids: readonly unknown[]): Promise<Finding[]> {
  const { layout } = reader.store;
  const { tree } = ancestry;
  const rows = await ancestry.load(ids);
  const lineageOf = lineagesIn(reader, rows, tree);
  const nodes = ids
    .flatMap<Row>((id) => rows.get(valueKey(id)) ?? [])
    .filter((row) => layout.treeOf(row).key === tree.key);
  const built = nodes.filter(hasTreeInfo);
  const childCounts = await countChildren(
    reader,
    tree,
    built.map((row) => row._id),
  );
  const sortKeys = built.map((row) => row.treeInfo.sortKey).filter((sortKey) => typeof sortKey === 'string');
  const holders = new Map<string, Row[]>();
  for (const row of await reader.rows({ ...layout.inTree(tree), [SORT_KEY]: { $in: sortKeys } })) {
    const sortKey = `${row.treeInfo?.sortKey}`;
    holders.set(sortKey, [...(holders.get(sortKey) ?? []).slice(-1), row]);
  }

  return nodes.flatMap((node) => {
    // A node without a place is judged by its own parent alone, which spares a long chain of them a walk for each.
    const levels = hasTreeInfo(node) ? Number.POSITIVE_INFINITY : 1;
    const { chain, fault } = lineageOf(node, levels);
    const childCount = childCounts.get(valueKey(node._id)) ?? 0;
    const twins = (holders.get(`${node.treeInfo?.sortKey}`) ?? []).filter(
      (row) => valueKey(row._id) !== valueKey(node._id),
    );
    const kinds: ProblemKind[] = [];
    // Only the node where the line breaks is at fault, not those below it.
    if (fault && chain.length === 1) kinds.push(fault);
    // A rebuild reads the empty string as "no parent", but no query for the roots does.
    if (hasTreeInfo(node) && node[layout.parentField] === '') kinds.push('missing-parent');
    if (!hasTreeInfo(node)) kinds.push('missing-tree-info');
    else if (!fault) kinds.push(...placeFaults(chain, tree, childCount));
    if (twins.length > 0) kinds.push('duplicate-key');
    if (kinds.length === 0) return [];
    const stamps = [...chain, ...twins].map((row) => [valueKey(row._id), row.treeInfo?.stamp]);
    return { id: node._id, kinds, evidence: JSON.stringify([kinds, childCount, stamps]) };
  });
}
