import type { Rebuild } from '../plan/steps.js';
import { Blueprint, follow, type RebuildProgress, type RebuildResult } from '../repair/rebuild.js';
import type { Tree } from '../store/place.js';
import { Reader } from '../store/reader.js';
import type { Sort } from '../store/values.js';
import { type Change, type Context, runChange } from './change.js';

export interface RebuildRequest {
  readonly order: Sort;
  readonly orphans: Rebuild['orphans'];
  readonly dryRun: boolean;
  readonly onProgress: ((progress: RebuildProgress) => unknown) | undefined;
}

export async function rebuildTrees(
  context: Context,
  trees: readonly Tree[],
  request: RebuildRequest,
): Promise<RebuildResult> {
  const { orphans, dryRun, onProgress } = request;
  const stepFor = (tree: Tree): Rebuild => ({ kind: 'rebuild', tree, order: Object.entries(request.order), orphans });
  const withBlueprint = <T>(tree: Tree, work: (change: Change, blueprint: Blueprint) => Promise<T>) => {
    const read = ({ store, hold }: Change) =>
      Blueprint.read(new Reader(store, hold.writeOptions.session), stepFor(tree));
    return runChange(context, [tree], async (change) => work(change, await read(change)), { needsLease: true });
  };
  const untouched = ({ skeleton }: Blueprint): RebuildResult => ({
    checked: skeleton.size,
    changed: 0,
    problems: skeleton.problems,
  });
  const overAllTrees = async (work: (tree: Tree, sofar: RebuildResult) => Promise<RebuildResult>) => {
    const total: RebuildResult = { checked: 0, changed: 0, problems: [] };
    for (const tree of trees) {
      const { checked, changed, problems } = await work(tree, total);
      Object.assign(total, { checked: total.checked + checked, changed: total.changed + changed });
      for (const problem of problems) total.problems.push(problem);
    }
    return total;
  };

  // Writing nothing means nothing in any tree, so several trees are all looked at first.
  if (orphans === 'fail' && trees.length > 1) {
    const found = await overAllTrees((tree) => withBlueprint(tree, async (_, blueprint) => untouched(blueprint)));
    if (found.problems.length > 0) return found;
  }

  return overAllTrees(async (tree, sofar) => {
    // A callback's error is not the rebuild's: the tree is finished first, so that no writer has to.
    const callbackErrors: unknown[] = [];
    const result = await withBlueprint(tree, async ({ hold }, blueprint) => {
      const { problems } = blueprint.skeleton;
      if (orphans === 'fail' && problems.length > 0) return untouched(blueprint);
      const report = async ({ checked, changed }: RebuildProgress) => {
        if (callbackErrors.length > 0) return;
        try {
          await onProgress?.({ checked: sofar.checked + checked, changed: sofar.changed + changed });
        } catch (error) {
          callbackErrors.push(error);
        }
      };
      if (dryRun) return { ...(await follow(hold, blueprint, undefined, report)), problems };
      const stamp = await hold.nextStamp();
      const write = () => follow(hold, blueprint, stamp, report);
      return { ...(await hold.protect({ stamp, steps: [stepFor(tree)] }, write, async () => {})), problems };
    });
    if (callbackErrors.length > 0) throw callbackErrors[0];
    return result;
  });
}
