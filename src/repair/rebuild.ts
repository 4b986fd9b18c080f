/** Recomputes one tree's `treeInfo` from its parent ids. */
import { isRejection, TreeError } from '../errors.js';
import { type Hold, NODES_PER_TRANSACTION, TooLarge } from '../lock/hold.js';
import { unchangedSince } from '../plan/stamps.js';
import type { Rebuild } from '../plan/steps.js';
import { Writes } from '../plan/writes.js';
import { chunks } from '../store/lists.js';
import { childOf, type Place, type Tree, tooDeep, topOf, treeInfoAt } from '../store/place.js';
import { Reader } from '../store/reader.js';
import { type Row, sameValue } from '../store/values.js';
import { differences, type TreeProblem } from './problems.js';
import { NO_PARENT, Skeleton } from './skeleton.js';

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

/** Where every node of a skeleton belongs. */
export class Blueprint {
  private readonly positions: Int32Array;
  private readonly childCounts: Int32Array;
  private readonly places = new Map<number, Place>();

  private constructor(
    readonly skeleton: Skeleton,
    readonly tree: Tree,
  ) {
    this.positions = new Int32Array(skeleton.size);
    this.childCounts = new Int32Array(skeleton.size);
  }

  /** With the stamp of an interrupted run, the nodes that it wrote stay put and the others fill the slots around them. */
  static async read(reader: Reader, { tree, order }: Rebuild, stamp?: number): Promise<Blueprint> {
    const blueprint = new Blueprint(await Skeleton.read(reader, tree, Object.fromEntries(order), stamp), tree);
    blueprint.assertDepth(reader.store.maxDepth);
    blueprint.number();
    return blueprint;
  }

  private assertDepth(maxDepth: number): void {
    const { parents } = this.skeleton;
    const levels = new Int32Array(parents.length);
    for (const start of parents.keys()) {
      const unknown: number[] = [];
      let node = start;
      for (; node !== NO_PARENT && levels[node] === 0; node = parents[node] as number) unknown.push(node);
      let level = levels[node] ?? 0;
      for (const below of unknown.reverse()) {
        levels[below] = ++level;
        if (level > maxDepth) throw tooDeep(this.skeleton.idOf(below), maxDepth);
      }
    }
  }

  private number(): void {
    const { parents, ranks, settled } = this.skeleton;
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
    const { skeleton, places } = this;
    const parent = skeleton.parents[node] as number;
    let above = parent === NO_PARENT ? topOf(this.tree) : places.get(parent);
    if (!above) {
      above = this.placeOf(parent);
      if (places.size > REMEMBERED_PLACES) places.clear();
      places.set(parent, above);
    }
    return childOf(above, skeleton.idOf(node), BigInt(this.positions[node] as number));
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

/** Compares every node with the blueprint and, given a stamp, writes those that differ. */
export async function follow(
  hold: Hold,
  blueprint: Blueprint,
  stamp: number | undefined,
  onProgress?: (progress: RebuildProgress) => Promise<void>,
): Promise<RebuildProgress> {
  const { skeleton, tree } = blueprint;
  const { layout } = hold.store;
  const reader = new Reader(hold.store, hold.writeOptions.session);
  if (hold.isTransaction && stamp !== undefined && skeleton.size > NODES_PER_TRANSACTION) throw new TooLarge();
  const writes = new Writes(hold);
  const progress = { checked: 0, changed: 0 };
  // A node can come twice, as the cursor may run along the very index that is being rewritten.
  const isChecked = new Uint8Array(skeleton.size);

  const check = async (rows: Iterable<Row> | AsyncIterable<Row>) => {
    for await (const row of rows) {
      const node = skeleton.numberOf(row._id);
      if (node === undefined || isChecked[node]) continue;
      isChecked[node] = 1;
      const $set = blueprint.correction(row, node, layout.parentField, stamp ?? 0);
      if ($set) progress.changed++;
      if ($set && stamp !== undefined) {
        const filter = { ...layout.byId(tree, row._id), ...unchangedSince(row) };
        await writes.add({ updateOne: { filter, update: { $set } } });
      }
      if (++progress.checked % BATCH_SIZE === 0) {
        await writes.flush();
        await onProgress?.({ ...progress });
      }
    }
    await writes.flush();
  };

  // Orphans go first: theirs are the only writes that one of the application's unique indexes can refuse.
  for (const some of chunks(skeleton.orphans, BATCH_SIZE)) {
    await check((await reader.byIds(some.map((node) => skeleton.idOf(node)))).values());
  }
  await check(await reader.cursor(layout.inTree(tree), { batchSize: 10 * BATCH_SIZE }));
  if (progress.checked % BATCH_SIZE !== 0) await onProgress?.({ ...progress });
  reader.remember([tree], stamp !== undefined);
  return progress;
}

/** Finishes an interrupted rebuild. One that cannot be finished is given up, so that it does not block the tree. */
export async function resumeRebuild(hold: Hold, step: Rebuild, stamp: number): Promise<boolean> {
  try {
    const blueprint = await Blueprint.read(new Reader(hold.store, hold.writeOptions.session), step, stamp);
    if (step.orphans === 'fail' && blueprint.skeleton.orphans.length > 0) return false;
    await follow(hold, blueprint, stamp);
    return true;
  } catch (error) {
    if (error instanceof TreeError || isRejection(error)) return false;
    throw error;
  }
}
