import { spacingAt } from '../../keys/sort-key.js';
import type { Rebuild } from '../plan/steps.js';
import { childOf, type Place, type Row, type Tree, tooDeep, topOf, treeInfoAt } from '../store/place.js';
import type { Reader } from '../store/reader.js';
import { sameValue } from '../store/values.js';
import { lineOf, NO_PARENT, ParentLinks } from './parent-links.js';
import { differences } from './problems.js';

const REMEMBERED_PLACES = 10_000;

/** Where every node belongs, going by the parent links. */
export class Numbering {
  /** Corrects places alone, where a unique index refuses a parent id. `verifyTree` then goes on naming the node. */
  keepsParentIds = false;
  private readonly positions: Float64Array;
  private readonly childCounts: Int32Array;
  private readonly places = new Map<number, Place>();

  private constructor(
    readonly links: ParentLinks,
    readonly tree: Tree,
    /** Those of a small tree, which were read along with others'. */
    readonly rows: readonly Row[] | undefined,
  ) {
    this.positions = new Float64Array(links.size);
    this.childCounts = new Int32Array(links.size);
  }

  /** With the stamp of an interrupted run, the nodes that it wrote stay put and the others fill the slots around them. */
  static async read(
    reader: Reader,
    { tree, order, gaps }: Rebuild,
    known: { stamp?: number; rows?: readonly Row[] },
  ): Promise<Numbering> {
    const numbering = new Numbering(
      await ParentLinks.read(reader, tree, Object.fromEntries(order), known),
      tree,
      known.rows,
    );
    numbering.number(numbering.levels(reader.store.maxDepth), gaps);
    return numbering;
  }

  /** Each node's level, from 1 for a root. It throws for one beyond `maxDepth`. */
  private levels(maxDepth: number): Int32Array {
    const { parents } = this.links;
    const levels = new Int32Array(parents.length);
    for (const start of parents.keys()) {
      const unknown = lineOf(parents, start, (node) => levels[node] === 0);
      let level = levels[parents[unknown.at(-1) as number] as number] ?? 0;
      for (const below of unknown.reverse()) {
        levels[below] = ++level;
        if (level > maxDepth) throw tooDeep(this.links.idOf(below), maxDepth);
      }
    }
    return levels;
  }

  private number(levels: Int32Array, gaps: boolean | undefined): void {
    const { parents, ranks, settled } = this.links;
    const byParentAndRank = (a: number, b: number) =>
      (parents[a] as number) - (parents[b] as number) || (ranks[a] as number) - (ranks[b] as number) || a - b;
    const nodes = Int32Array.from(parents.keys()).sort(byParentAndRank);
    for (let start = 0, end = 0; start < nodes.length; start = end) {
      const parent = parents[nodes[start] as number] as number;
      while (end < nodes.length && parents[nodes[end] as number] === parent) end++;
      if (parent !== NO_PARENT) this.childCounts[parent] = end - start;
      const siblings = nodes.subarray(start, end);
      const taken = new Set(settled.size > 0 ? Array.from(siblings, (node) => settled.get(node)) : []);
      const spacing = spacingAt(levels[parent] ?? 0, gaps);
      let next = 0;
      const nextFree = (): number => {
        do next += spacing;
        while (taken.has(next));
        return next;
      };
      for (const node of siblings) this.positions[node] = settled.get(node) ?? nextFree();
    }
  }

  private placeOf(node: number): Place {
    const { links, places } = this;
    const parent = links.parents[node] as number;
    let above = parent === NO_PARENT ? topOf(this.tree) : places.get(parent);
    if (!above) {
      above = this.placeOf(parent);
      if (places.size > REMEMBERED_PLACES) places.clear();
      places.set(parent, above);
    }
    return childOf(above, links.idOf(node), BigInt(this.positions[node] as number));
  }

  /** What to set in a row, but for the stamp, or nothing if it is right as it is. */
  correction(row: Row, node: number, parentField: string): Row | undefined {
    const treeInfo = treeInfoAt(this.placeOf(node), this.childCounts[node] as number, 0);
    const parentId = treeInfo.path.at(-1) ?? null;
    const hasParent = row[parentField] !== undefined && sameValue(row[parentField], parentId);
    if (hasParent && differences(row.treeInfo ?? {}, treeInfo).length === 0) return undefined;
    return this.keepsParentIds ? { treeInfo } : { [parentField]: parentId, treeInfo };
  }
}
