/** Brings the stored `treeInfo` into line with a numbering. */
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Filter, Statement } from '../store/driver.js';
import { chunks } from '../store/lists.js';
import { type Row, STAMP, type Tree } from '../store/place.js';
import type { Reader } from '../store/reader.js';
import type { Store } from '../store/store.js';
import { pick, sameValue } from '../store/values.js';
import type { Sender } from '../write/steps.js';
import type { Numbering } from './numbering.js';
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

/** The stamp that corrected nodes get, and what a node must meet to be corrected. */
export interface Stamping {
  readonly stamp: number;
  readonly guard?: Filter;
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

function correcting({ layout }: Store, correction: Correction, { stamp, guard }: Stamping): Statement {
  const { tree, row } = correction;
  const filter = { ...layout.byId(tree, row._id), ...guard };
  return { updateOne: { filter, update: { $set: stamped(correction, stamp) } } };
}

/**
 * Under a lease a rebuild cannot be undone, and half of one gives two nodes the same key. So this looks for a row that
 * the collection's validator would refuse, and has the server do so while nothing is written.
 */
export async function assertPassesValidator(
  sender: Sender,
  numberings: readonly Numbering[],
  stamping: Stamping,
): Promise<void> {
  const { reader } = sender;
  const { store } = reader;
  const validator = await store.validator();
  if (!validator) return;
  const check = async (corrections: readonly Correction[]) => {
    const ids = corrections.map(({ row }) => row._id);
    const all = corrections.map((correction) => stamped(correction, stamping.stamp));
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
    if (refused) await sender.send([correcting(store, refused, stamping)]);
  };
  await compare(reader, numberings, async (corrections) => {
    for (const some of chunks(corrections, CORRECTIONS_PER_QUERY)) await check(some);
  });
}

/**
 * Only a write that changes the parent id can break a unique index, so those go first. `undoing` collects the statements
 * that would take them back.
 */
export async function reparent(
  sender: Sender,
  numberings: readonly Numbering[],
  stamping: Stamping,
  undoing: Statement[] = [],
): Promise<void> {
  const { reader, lock } = sender;
  const { layout } = lock.store;
  for (const numbering of numberings) {
    const { links, tree } = numbering;
    for (const some of chunks(links.reparented, BATCH_SIZE)) {
      for (const row of (await reader.byIds(some.map((node) => links.idOf(node)))).values()) {
        const fields = numbering.correction(row, links.numberOf(row._id) as number, layout.parentField);
        if (!fields) continue;
        const $set = pick(row, Object.keys(fields));
        const update = { $set, ...(!('treeInfo' in $set) && { $unset: { treeInfo: 1 } }) };
        undoing.push({ updateOne: { filter: { ...layout.byId(tree, row._id), [STAMP]: stamping.stamp }, update } });
        await sender.add([correcting(lock.store, { tree, row, fields }, stamping)]);
      }
    }
  }
  await sender.send();
}

/** Writes all that still differs. */
export async function rewrite(
  sender: Sender,
  numberings: readonly Numbering[],
  stamping: Stamping,
  onProgress?: (progress: RebuildProgress) => Promise<void>,
): Promise<RebuildProgress> {
  const { reader } = sender;
  let writing: Promise<void> | undefined;
  const result = await compare(reader, numberings, async (corrections, progress) => {
    const statements = corrections.map((correction) => correcting(reader.store, correction, stamping));
    await writing;
    writing = sender.send(statements).then(() => onProgress?.(progress));
    // The next batch is worked out while the server writes this one, unless a session allows one command at a time.
    await Promise.race([writing, ...(reader.session ? [] : [nextTurn()])]);
  }).finally(() => writing);
  reader.remember(
    numberings.map(({ tree }) => tree),
    true,
  );
  return result;
}
