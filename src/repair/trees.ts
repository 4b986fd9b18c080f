/** Rebuilds many trees. Small ones go in groups, which share a lease and their commands. */
import { Deadline } from '../lock/deadline.js';
import { inTurn } from '../lock/lock.js';
import { FORMAT_WITH_GAPS } from '../lock/record.js';
import { type Lock, type LockRequest, NODES_PER_TRANSACTION, tooLargeForTransaction } from '../lock/types.js';
import type { Rebuild } from '../plan/steps.js';
import { anyOf } from '../store/driver.js';
import { groupBy } from '../store/lists.js';
import type { Tree } from '../store/place.js';
import { RANGES_PER_QUERY } from '../store/reader.js';
import type { Sort } from '../store/values.js';
import { Sender } from '../write/sender.js';
import { Numbering } from './numbering.js';
import { readingOrder } from './parent-links.js';
import { compare, meetValidator, type RebuildProgress, type RebuildResult, reparent, rewrite } from './rebuild.js';
import { recover } from './recover.js';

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

export async function rebuildTrees(
  context: Pick<LockRequest, 'store' | 'session' | 'writeConcern'>,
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

  /** Runs `work` on each group under its lease, and adds up the results. */
  const overAllGroups = async (
    work: (sender: Sender, all: Numbering[], sofar: RebuildProgress) => Promise<RebuildProgress>,
  ) => {
    const total: RebuildResult = { checked: 0, changed: 0, problems: [] };
    for (const group of groups) {
      const onGroup = async (lock: Lock) => {
        const sender = new Sender(lock);
        const together = anyOf(group.map((tree) => layout.inTree(tree)));
        const rows = group.length > 1 ? await sender.reader.rows(together, readingOrder(order)) : undefined;
        const byTree = rows && groupBy(rows, (row) => layout.treeOf(row).key);
        const all: Numbering[] = [];
        for (const tree of group)
          all.push(
            await Numbering.read(sender.reader, stepFor(tree), { rows: byTree && (byTree.get(tree.key) ?? []) }),
          );
        return { ...(await work(sender, all, total)), problems: all.flatMap(({ links }) => links.problems) };
      };
      const request = { ...context, trees: group, deadline: new Deadline(context.store), recovery: recover };
      const { checked, changed, problems } = await inTurn(request, (withLock) => withLock(onGroup, true));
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
    const found = await overAllGroups(async (_, all) => untouched(all));
    if (found.problems.length > 0) return found;
  }

  // A callback's error is not the rebuild's: the trees are finished first, so that no writer has to.
  const callbackErrors: unknown[] = [];
  const result = await overAllGroups(async (sender, all, sofar) => {
    const { lock } = sender;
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
    if (dryRun) return compare(sender.reader, all, (_, progress) => report(progress));
    let progress = untouched(all);
    if (lock.kind !== 'lease' && progress.checked > NODES_PER_TRANSACTION) throw tooLargeForTransaction();
    const stamp = await lock.nextStamp();
    if (lock.kind === 'lease') await meetValidator(sender, all, stamp);
    let refusal: unknown;
    const write = async () => {
      refusal = await reparent(sender, all, stamp);
      if (!refusal) progress = await rewrite(sender, all, stamp, report);
    };
    await lock.protectEach(
      (tree) => ({ stamp, steps: [stepFor(tree)], ...(gaps && { format: FORMAT_WITH_GAPS }) }),
      write,
    );
    // Thrown only now, so that no note is left for the next writer to take up.
    if (refusal) throw refusal;
    return progress;
  });
  if (callbackErrors.length > 0) throw callbackErrors[0];
  return result;
}
