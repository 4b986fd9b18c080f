/** Recomputes one tree's `treeInfo` from its parent ids. */
import { TreeError } from '../errors.js';
import type { Lock } from '../lock/types.js';
import type { Rebuild } from '../plan/steps.js';
import { chunks } from '../store/lists.js';
import { childOf, type Place, type Row, type Tree, tooDeep, topOf, treeInfoAt } from '../store/place.js';
import type { Reader } from '../store/reader.js';
import { isRefusal } from '../store/server-errors.js';
import { sameValue } from '../store/values.js';
import { Sender } from '../write/sender.js';
import { unchangedSince } from '../write/stamps.js';
import { NO_PARENT, ParentLinks } from './parent-links.js';
import { differences, type TreeProblem } from './problems.js';

const BATCH_SIZE = 1000;
const REMEMBERED_PLACES = 10_000;

export interface RebuildProgress {
  /** The number of nodes compared so far. */
  checked: number;
  /** The number of nodes that were written, or in a dry run would be. */
  changed: number;
}

export interface RebuildResult<Id = unknown> extends RebuildProgress {
  /** The orphans and cycles found. */
  problems: TreeProblem<Id>[];
}

/** Where every node belongs, going by the parent links. */
export class Numbering {
  private readonly positions: Int32Array;
  private readonly childCounts: Int32Array;
  private readonly places = new Map<number, Place>();

  private constructor(
    readonly links: ParentLinks,
    readonly tree: Tree,
    /** Those of a small tree, which were read along with others'. */
    readonly rows: readonly Row[] | undefined,
  ) {
    this.positions = new Int32Array(links.size);
    this.childCounts = new Int32Array(links.size);
  }

  /** With the stamp of an interrupted run, the nodes that it wrote stay put and the others fill the slots around them. */
  static async read(
    reader: Reader,
    { tree, order }: Rebuild,
    known: { stamp?: number; rows?: readonly Row[] },
  ): Promise<Numbering> {
    const numbering = new Numbering(
      await ParentLinks.read(reader, tree, Object.fromEntries(order), known),
      tree,
      known.rows,
    );
    numbering.assertDepth(reader.store.maxDepth);
    numbering.number();
    return numbering;
  }

  private assertDepth(maxDepth: number): void {
    const { parents } = this.links;
    const levels = new Int32Array(parents.length);
    for (const start of parents.keys()) {
      const unknown: number[] = [];
      let node = start;
      for (; node !== NO_PARENT && levels[node] === 0; node = parents[node] as number) unknown.push(node);
      let level = levels[node] ?? 0;
      for (const below of unknown.reverse()) {
        levels[below] = ++level;
        if (level > maxDepth) throw tooDeep(this.links.idOf(below), maxDepth);
      }
    }
  }

  private number(): void {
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
      let next = 0;
      const nextFree = (): number => {
        while (taken.has(++next));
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

  /** What to set in a row, or nothing if it is right as it is. */
  correction(row: Row, node: number, parentField: string, stamp: number): Row | undefined {
    const treeInfo = treeInfoAt(this.placeOf(node), this.childCounts[node] as number, stamp);
    const parentId = treeInfo.path.at(-1) ?? null;
    const hasParent = row[parentField] !== undefined && sameValue(row[parentField], parentId);
    if (hasParent && differences(row.treeInfo ?? {}, treeInfo).length === 0) return undefined;
    return { [parentField]: parentId, treeInfo };
  }
}

/** Compares every node with its numbering and, given a stamp, writes those that differ. */
export async function follow(
  sender: Sender,
  numberings: readonly Numbering[],
  stamp: number | undefined,
  onProgress?: (progress: RebuildProgress) => Promise<void>,
): Promise<RebuildProgress> {
  const { reader } = sender;
  const { layout } = reader.store;
  const progress = { checked: 0, changed: 0 };

  for (const numbering of numberings) {
    const { links, tree } = numbering;
    // A node can come twice, as the cursor may run along the very index that is being rewritten.
    const isChecked = new Uint8Array(links.size);
    const check = async (rows: Iterable<Row> | AsyncIterable<Row>) => {
      for await (const row of rows) {
        const node = links.numberOf(row._id);
        if (node === undefined || isChecked[node]) continue;
        isChecked[node] = 1;
        const $set = numbering.correction(row, node, layout.parentField, stamp ?? 0);
        if ($set) progress.changed++;
        if ($set && stamp !== undefined) {
          const filter = { ...layout.byId(tree, row._id), ...unchangedSince(row) };
          await sender.add([{ updateOne: { filter, update: { $set } } }]);
        }
        if (++progress.checked % BATCH_SIZE === 0) {
          await sender.send();
          await onProgress?.({ ...progress });
        }
      }
    };
    // Orphans go first: theirs are the only writes that one of the application's unique indexes can refuse.
    for (const some of chunks(links.orphans, BATCH_SIZE))
      await check((await reader.byIds(some.map((node) => links.idOf(node)))).values());
    await check(numbering.rows ?? (await reader.cursor(layout.inTree(tree), { batchSize: 10 * BATCH_SIZE })));
  }
  await sender.send();
  if (progress.checked % BATCH_SIZE !== 0) await onProgress?.({ ...progress });
  reader.remember(
    numberings.map(({ tree }) => tree),
    stamp !== undefined,
  );
  return progress;
}

/** Finishes an interrupted rebuild. One that cannot be finished is given up, so that it does not block the tree. */
export async function resumeRebuild(lock: Lock, step: Rebuild, stamp: number): Promise<boolean> {
  const sender = new Sender(lock);
  try {
    const numbering = await Numbering.read(sender.reader, step, { stamp });
    if (step.orphans === 'fail' && numbering.links.orphans.length > 0) return false;
    await follow(sender, [numbering], stamp);
    return true;
  } catch (error) {
    if (error instanceof TreeError || isRefusal(error)) return false;
    throw error;
  }
}
