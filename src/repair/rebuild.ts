/** Brings the stored `treeInfo` into line with a numbering. */
import { TreeError } from '../errors.js';
import type { Lock } from '../lock/types.js';
import type { Rebuild } from '../plan/steps.js';
import type { Statement } from '../store/driver.js';
import { chunks } from '../store/lists.js';
import { type Row, STAMP, type Tree } from '../store/place.js';
import type { Reader } from '../store/reader.js';
import { DUPLICATE_KEY, isRefusal, serverCode } from '../store/server-errors.js';
import type { Store } from '../store/store.js';
import { pick, sameValue } from '../store/values.js';
import { Sender } from '../write/sender.js';
import { insist } from '../write/settle.js';
import { unchangedSince } from '../write/stamps.js';
import { Numbering } from './numbering.js';
import type { TreeProblem } from './problems.js';

const BATCH_SIZE = 1000;
/** So many fit one command, however long their keys and paths. */
const CORRECTIONS_PER_QUERY = 100;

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

/** A node whose stored place is wrong, and what to set in it, but for the stamp. */
export interface Correction {
  readonly tree: Tree;
  readonly row: Row;
  readonly fields: Row;
}

/** Compares every node with its numbering, and hands on those that differ, a batch at a time. */
export async function compare(
  reader: Reader,
  numberings: readonly Numbering[],
  onBatch: (corrections: readonly Correction[], progress: RebuildProgress) => Promise<void>,
): Promise<RebuildProgress> {
  const { layout } = reader.store;
  const progress = { checked: 0, changed: 0 };
  const corrections: Correction[] = [];

  for (const numbering of numberings) {
    const { links, tree } = numbering;
    const reparented = new Set(links.reparented);
    // A node can come twice, as the cursor may run along the very index that is being rewritten.
    const isChecked = new Uint8Array(links.size);
    for await (const row of numbering.rows ??
      (await reader.cursor(layout.inTree(tree), { batchSize: 10 * BATCH_SIZE }))) {
      const node = links.numberOf(row._id);
      if (node === undefined || isChecked[node]) continue;
      isChecked[node] = 1;
      const fields = numbering.correction(row, node, layout.parentField);
      if (fields) corrections.push({ tree, row, fields });
      if (fields || reparented.has(node)) progress.changed++;
      if (++progress.checked % BATCH_SIZE === 0) await onBatch(corrections.splice(0), { ...progress });
    }
  }
  if (progress.checked % BATCH_SIZE !== 0) await onBatch(corrections, { ...progress });
  return progress;
}

const stamped = ({ fields }: Correction, stamp: number) => ({ ...fields, treeInfo: { ...fields.treeInfo, stamp } });

function correcting({ layout }: Store, correction: Correction, stamp: number): Statement {
  const { tree, row } = correction;
  const filter = { ...layout.byId(tree, row._id), ...unchangedSince(row) };
  return { updateOne: { filter, update: { $set: stamped(correction, stamp) } } };
}

/**
 * Under a lease a rebuild cannot be undone, and half of one gives two nodes the same key. So this looks for a row that
 * the collection's validator would refuse, and has the server do so while nothing is written.
 */
export async function meetValidator(sender: Sender, numberings: readonly Numbering[], stamp: number): Promise<void> {
  const { reader } = sender;
  const { store } = reader;
  const validator = await store.validator();
  if (!validator) return;
  const check = async (corrections: readonly Correction[]) => {
    const ids = corrections.map(({ row }) => row._id);
    const all = corrections.map((correction) => stamped(correction, stamp));
    const own = { $arrayElemAt: [{ $literal: all }, { $indexOfArray: [{ $literal: ids }, '$_id'] }] };
    const pipeline = [
      { $match: { _id: { $in: ids } } },
      { $match: validator.sparesInvalidRows ? validator.filter : {} },
      { $replaceWith: { $mergeObjects: ['$$ROOT', own] } },
      { $match: { $nor: [validator.filter] } },
      { $limit: 1 },
    ];
    const [invalid] = await reader.aggregate<Row>(pipeline, { collation: undefined });
    const refused = invalid && corrections.find(({ row }) => sameValue(row._id, invalid._id));
    if (refused) await sender.send([correcting(store, refused, stamp)]);
  };
  await compare(reader, numberings, async (corrections) => {
    for (const some of chunks(corrections, CORRECTIONS_PER_QUERY)) await check(some);
  });
}

/**
 * Only a write that changes the parent id can break a unique index. So those go first, and under a lease are taken back
 * if one does. Returns the refusal then.
 */
export async function reparent(sender: Sender, numberings: readonly Numbering[], stamp: number): Promise<unknown> {
  const { reader, lock } = sender;
  const { layout } = lock.store;
  const undoing: Statement[] = [];
  try {
    for (const numbering of numberings) {
      const { links, tree } = numbering;
      for (const some of chunks(links.reparented, BATCH_SIZE)) {
        for (const row of (await reader.byIds(some.map((node) => links.idOf(node)))).values()) {
          const fields = numbering.correction(row, links.numberOf(row._id) as number, layout.parentField);
          if (!fields) continue;
          const $set = pick(row, Object.keys(fields));
          const update = { $set, ...(!('treeInfo' in $set) && { $unset: { treeInfo: 1 } }) };
          undoing.push({ updateOne: { filter: { ...layout.byId(tree, row._id), [STAMP]: stamp }, update } });
          await sender.add([correcting(lock.store, { tree, row, fields }, stamp)]);
        }
      }
    }
    await sender.send();
    return undefined;
  } catch (error) {
    if (lock.kind !== 'lease' || !isRefusal(error)) throw error;
    await insist(lock, (again) => again.send(undoing));
    return error;
  }
}

/** Writes all that still differs. */
export async function rewrite(
  sender: Sender,
  numberings: readonly Numbering[],
  stamp: number,
  onProgress?: (progress: RebuildProgress) => Promise<void>,
): Promise<RebuildProgress> {
  const { reader } = sender;
  const result = await compare(reader, numberings, async (corrections, progress) => {
    await sender.send(corrections.map((correction) => correcting(reader.store, correction, stamp)));
    await onProgress?.(progress);
  });
  reader.remember(
    numberings.map(({ tree }) => tree),
    true,
  );
  return result;
}

/** Finishes an interrupted rebuild. One that cannot be finished is given up, so that it does not block the tree. */
export async function resumeRebuild(lock: Lock, step: Rebuild, stamp: number): Promise<boolean> {
  const sender = new Sender(lock);
  try {
    const numbering = await Numbering.read(sender.reader, step, { stamp });
    const { orphans, settled } = numbering.links;
    if (step.orphans === 'fail' && orphans.length > 0) return false;
    // A tree that is half rebuilt and has no stray would pass for sound, so there a refusal is not taken for an answer.
    const mustFinish = settled.size > 0 && !(await sender.reader.findUnbuilt([step.tree]));
    const finish = async (by: Sender) => {
      const refusal = await reparent(by, [numbering], stamp);
      if (refusal && !(mustFinish && serverCode(refusal) === DUPLICATE_KEY)) throw refusal;
      numbering.keepsParentIds = refusal !== undefined;
      await rewrite(by, [numbering], stamp);
    };
    if (mustFinish) return await insist(lock, finish);
    if (settled.size === 0) await meetValidator(sender, [numbering], stamp);
    await finish(sender);
    return true;
  } catch (error) {
    if (error instanceof TreeError || isRefusal(error)) return false;
    throw error;
  }
}
