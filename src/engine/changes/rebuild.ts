/** Rebuilds many trees. Small ones go in groups, which share a lease and their commands. */

import { isBusy, TreeError } from '../../errors.js';
import { numbered, storeInTransaction } from '../history/recording.js';
import { Lease } from '../lease/lease.js';
import { rebuildUnderLease } from '../lease/writer.js';
import { withFreshReads } from '../lock/cluster.js';
import { type Lock, NODES_PER_TRANSACTION, tooLargeForTransaction } from '../lock/lock.js';
import type { Transaction } from '../lock/transaction.js';
import type { Rebuild, StoredEntry } from '../plan/steps.js';
import { Numbering } from '../repair/numbering.js';
import { readingOrder } from '../repair/parent-links.js';
import { compare, type RebuildProgress, type RebuildResult, reparent, rewrite } from '../repair/rebuild.js';
import { anyOf } from '../store/driver.js';
import { groupBy } from '../store/lists.js';
import type { Tree } from '../store/place.js';
import { RANGES_PER_QUERY, Reader } from '../store/reader.js';
import type { Sort } from '../store/values.js';
import { Sender } from '../write/steps.js';
import { withLock } from './change.js';
import type { Context } from './context.js';

const NODES_PER_GROUP = 10_000;

export interface RebuildRequest {
  readonly order: Sort;
  readonly orphans: Rebuild['orphans'];
  readonly dryRun: boolean;
  readonly onProgress: ((progress: RebuildProgress) => unknown) | undefined;
}

function* groupsOf(trees: readonly (Tree & { size: number })[]): Generator<Tree[]> {
  let [group, nodes] = [[] as Tree[], 0];
  for (const { size, ...tree } of trees) {
    if (group.length === RANGES_PER_QUERY || (group.length > 0 && nodes + size > NODES_PER_GROUP)) {
      yield group;
      [group, nodes] = [[], 0];
    }
    group.push(tree);
    nodes += size;
  }
  if (group.length > 0) yield group;
}

type Work<T> = (reader: Reader, lock?: Lock) => Promise<T>;

function withoutLock<T>({ store, session, limits }: Context, trees: readonly Tree[], work: Work<T>): Promise<T> {
  limits.signal?.throwIfAborted();
  const read = (inSession: Context['session']) => work(new Reader(store, inSession, { trees }));
  return session?.inTransaction() ? read(session) : withFreshReads(store, session, read);
}

export async function rebuildTrees(
  context: Context,
  trees: readonly (Tree & { size: number })[],
  { order, orphans, dryRun, onProgress }: RebuildRequest,
): Promise<RebuildResult> {
  const { layout, gaps } = context.store;
  const stepFor = (tree: Tree): Rebuild => ({
    kind: 'rebuild',
    tree,
    order: Object.entries(order),
    orphans,
    ...(gaps && { gaps }),
  });
  const groups = [...groupsOf(trees)];

  /** Runs `work` on each group, and adds up the results. Only work that writes needs the lock. */
  const overAllGroups = async (
    work: (all: Numbering[], sofar: RebuildProgress, reader: Reader, lock?: Lock) => Promise<RebuildProgress>,
  ) => {
    const total: RebuildResult = { checked: 0, changed: 0, problems: [] };
    for (const group of groups) {
      const onGroup = async (reader: Reader, lock?: Lock) => {
        const together = anyOf(group.map((tree) => layout.inTree(tree)));
        const rows = group.length > 1 ? await reader.rows(together, readingOrder(order)) : undefined;
        const byTree = rows && groupBy(rows, (row) => layout.treeOf(row).key);
        const all: Numbering[] = [];
        for (const tree of group)
          all.push(await Numbering.read(reader, stepFor(tree), { rows: byTree && (byTree.get(tree.key) ?? []) }));
        return { ...(await work(all, total, reader, lock)), problems: all.flatMap(({ links }) => links.problems) };
      };
      const { checked, changed, problems } = await (dryRun ? withoutLock : withLock)(context, group, onGroup);
      Object.assign(total, { checked: total.checked + checked, changed: total.changed + changed });
      for (const problem of problems) total.problems.push(problem);
    }
    return total;
  };
  const untouched = (all: readonly Numbering[]) => ({
    checked: all.reduce((sum, { links }) => sum + links.size, 0),
    changed: 0,
  });

  // Writing nothing means nothing in any tree, so several groups are all looked at first.
  if (orphans === 'fail' && groups.length > 1) {
    const found = await overAllGroups(async (all) => untouched(all));
    if (found.problems.length > 0) return found;
  }

  // A callback's error is not the rebuild's: the trees are finished first, so that no writer has to.
  const callbackErrors: unknown[] = [];
  let hasBegun = false;
  const stored = new Map<string, StoredEntry>();
  const result = await overAllGroups(async (all, sofar, reader, lock) => {
    const isStopped =
      callbackErrors.length > 0 || (orphans === 'fail' && all.some(({ links }) => links.problems.length > 0));
    if (isStopped) return untouched(all);
    const report = async ({ checked, changed }: RebuildProgress) => {
      try {
        if (callbackErrors.length === 0)
          await onProgress?.({ checked: sofar.checked + checked, changed: sofar.changed + changed });
      } catch (error) {
        callbackErrors.push(error);
      }
    };
    if (!lock) return compare(reader, all, (_, progress) => report(progress));
    hasBegun = true;
    const recorded = lock.store.history ? lock.trees : [];
    const entries = await numbered(
      lock,
      recorded.map((tree) => ({ tree, meta: context.meta, moves: null })),
      (entry) => stored.set(entry.tree, entry),
    );
    if (lock instanceof Lease) return rebuildUnderLease(lock, all, stepFor, entries, report);
    if (untouched(all).checked > NODES_PER_TRANSACTION) throw tooLargeForTransaction();
    const stamping = { stamp: await lock.nextStamp(0) };
    (lock as Transaction).hasWritten = true;
    await storeInTransaction(lock as Transaction, entries);
    const sender = new Sender(lock);
    await reparent(sender, all, stamping);
    return rewrite(sender, all, stamping, report);
  }).catch((error) => {
    if (!hasBegun || !isBusy(error)) throw error;
    const message = 'Another writer held a tree for too long, and the rebuild may be done only in part. Run it again.';
    throw new TreeError('TREE_OUTCOME_UNKNOWN', message);
  });
  for (const entry of stored.values()) context.collect?.(entry, context.session);
  if (callbackErrors.length > 0) throw callbackErrors[0];
  return result;
}
