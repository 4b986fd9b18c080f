/** Brings the stored `treeInfo` into line with a numbering. */
import { TreeError } from '../errors.js';
import type { Lock } from '../lock/types.js';
import type { Rebuild } from '../plan/steps.js';
import type { Statement } from '../store/driver.js';
import { chunks } from '../store/lists.js';
import { type Row, STAMP, type Tree } from '../store/place.js';
import { isRefusal } from '../store/server-errors.js';
import { Sender } from '../write/sender.js';
import { insist } from '../write/settle.js';
import { phasesOf, unchangedSince } from '../write/stamps.js';
import { Numbering } from './numbering.js';
import type { TreeProblem } from './problems.js';

const BATCH_SIZE = 1000;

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

type OnProgress = (progress: RebuildProgress) => Promise<void>;

/** Compares every node with its numbering, and sends what `statementsFor` makes of each one that differs. */
export async function compare(
  sender: Sender,
  numberings: readonly Numbering[],
  statementsFor: (tree: Tree, row: Row, correction: Row) => Statement[],
  onProgress?: OnProgress,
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
        const correction = numbering.correction(row, node, layout.parentField);
        if (correction) {
          progress.changed++;
          await sender.add(statementsFor(tree, row, correction));
        }
        if (++progress.checked % BATCH_SIZE === 0) {
          await sender.send();
          await onProgress?.({ ...progress });
        }
      }
    };
    // Orphans go first, so that they keep their places in a run that is resumed. Each counts as changed.
    for (const some of chunks(links.orphans, BATCH_SIZE)) {
      const rows = await reader.byIds(some.map((node) => links.idOf(node)));
      await check([...rows.values()].map((row) => ({ ...row, [layout.parentField]: undefined })));
    }
    await check(numbering.rows ?? (await reader.cursor(layout.inTree(tree), { batchSize: 10 * BATCH_SIZE })));
  }
  await sender.send();
  if (progress.checked % BATCH_SIZE !== 0) await onProgress?.({ ...progress });
  return progress;
}

/**
 * Under a lease a rebuild cannot be undone, and half of one gives two nodes the same key. So it meets a refusal ahead of
 * that: a validator's by touching the placed nodes that it will write, and a unique index's by making the orphans roots.
 */
export async function rehearse(sender: Sender, numberings: readonly Numbering[], stamp: number): Promise<void> {
  const { store } = sender.lock;
  const { layout } = store;
  const setting = (tree: Tree, id: unknown, $set: Row) => ({
    updateOne: { filter: layout.byId(tree, id), update: { $set } },
  });
  const touch = (tree: Tree, row: Row) =>
    layout.isPlaced(row) ? [setting(tree, row._id, { [STAMP]: phasesOf(stamp).rehearsed })] : [];
  if (await store.hasValidator()) await compare(sender, numberings, touch);
  for (const { tree, links } of numberings)
    await sender.add(links.orphans.map((node) => setting(tree, links.idOf(node), { [layout.parentField]: null })));
  await sender.send();
}

export async function rewrite(
  sender: Sender,
  numberings: readonly Numbering[],
  stamp: number,
  onProgress?: OnProgress,
) {
  const { reader } = sender;
  const correct = (tree: Tree, row: Row, correction: Row) => {
    const filter = { ...reader.store.layout.byId(tree, row._id), ...unchangedSince(row, phasesOf(stamp).rehearsed) };
    return [
      { updateOne: { filter, update: { $set: { ...correction, treeInfo: { ...correction.treeInfo, stamp } } } } },
    ];
  };
  const progress = await compare(sender, numberings, correct, onProgress);
  reader.remember(
    numberings.map(({ tree }) => tree),
    true,
  );
  return progress;
}

/** Finishes an interrupted rebuild. One that cannot be finished is given up, so that it does not block the tree. */
export async function resumeRebuild(lock: Lock, step: Rebuild, stamp: number): Promise<boolean> {
  const sender = new Sender(lock);
  try {
    const numbering = await Numbering.read(sender.reader, step, { stamp });
    const { orphans, settled } = numbering.links;
    if (step.orphans === 'fail' && orphans.length > 0) return false;
    const finish = async (by: Sender) => void (await rewrite(by, [numbering], stamp));
    // A tree that is half rebuilt and has no stray would pass for sound, so there a validator is not taken for an answer.
    if (settled.size > 0 && !(await sender.reader.findUnbuilt([step.tree]))) return await insist(lock, finish);
    if (settled.size === 0) await rehearse(sender, [numbering], stamp);
    await finish(sender);
    return true;
  } catch (error) {
    if (error instanceof TreeError || isRefusal(error)) return false;
    throw error;
  }
}
