/** A rebuild under a lease. It cannot be undone once it has rekeyed nodes, so a successor finishes it. */
import { TreeError } from '../../errors.js';
import type { Rebuild } from '../plan/steps.js';
import { Numbering } from '../repair/numbering.js';
import { assertPassesValidator, reparent, rewrite, type Stamping } from '../repair/rebuild.js';
import { anyOf, type Statement } from '../store/driver.js';
import { STAMP, type Tree } from '../store/place.js';
import { DUPLICATE_KEY, isRefusal, serverCode } from '../store/server-errors.js';
import { olderThan, readHighestStamp } from '../write/stamps.js';
import { LeaseSender, restamp, tryPastValidator } from './fences.js';
import type { Lease } from './lease.js';

export async function stampAbove({ lock: lease, reader }: LeaseSender, trees: readonly Tree[]): Promise<number> {
  return lease.nextStamp(await readHighestStamp(reader, anyOf(trees.map((tree) => lease.store.layout.inTree(tree)))));
}

/** If a unique index refuses one of the new parent ids, this takes the others back and returns the refusal. */
export async function reparentAllOrNone(sender: LeaseSender, numberings: readonly Numbering[], stamping: Stamping) {
  const undoing: Statement[] = [];
  try {
    return await reparent(sender, numberings, stamping, undoing);
  } catch (error) {
    if (!isRefusal(error)) throw error;
    await tryPastValidator(sender.lock, (again) => again.send(undoing));
    return error;
  }
}

/** Writes what is left of a rebuild. Returns its numbering, or nothing if it cannot be finished. */
async function finish(sender: LeaseSender, step: Rebuild, stamping: Stamping): Promise<Numbering | undefined> {
  try {
    const numbering = await Numbering.read(sender.reader, step, { stamp: stamping.stamp });
    const { orphans, settled } = numbering.links;
    if (step.orphans === 'fail' && orphans.length > 0) return undefined;
    // A tree that is half rebuilt and has no stray would pass for sound, so there a refusal is not taken for an answer.
    const mustFinish = settled.size > 0 && !(await sender.reader.findUnbuilt([step.tree]));
    const write = async (by: LeaseSender) => {
      const refusal = await reparentAllOrNone(by, [numbering], stamping);
      if (refusal && !(mustFinish && serverCode(refusal) === DUPLICATE_KEY)) throw refusal;
      numbering.keepsParentIds = refusal !== undefined;
      await rewrite(by, [numbering], stamping);
    };
    if (mustFinish) return (await tryPastValidator(sender.lock, write)) ? numbering : undefined;
    if (settled.size === 0) await assertPassesValidator(sender, [numbering], stamping);
    await write(sender);
    return numbering;
  } catch (error) {
    if (error instanceof TreeError || isRefusal(error)) return undefined;
    throw error;
  }
}

/**
 * Finishes an interrupted rebuild. One that the server refuses for good is given up, so that it does not block the tree.
 *
 * The nodes that are done must keep the rebuild's stamp until all are, or a second successor could not tell them from
 * the others. Until then an earlier holder, whose numbering may differ, can write too. So at the end every node gets this
 * holder's own stamp, which shuts the earlier ones out, and the tree is compared once more.
 */
export async function resumeRebuild(lease: Lease, step: Rebuild, stamp: number): Promise<boolean> {
  const sender = new LeaseSender(lease);
  const tree = [{ filter: lease.store.layout.inTree(step.tree), ...lease.store.collation }];
  const own = await stampAbove(sender, [step.tree]);
  await lease.confirm();
  const guard = olderThan(own + 1);
  let numbering = await finish(sender, step, { stamp, guard });
  if (!numbering) {
    // An earlier holder may have begun meanwhile, and must not begin later.
    await restamp(lease, tree, { $and: [olderThan(own), { [STAMP]: { $ne: stamp } }] }, own);
    numbering = await finish(sender, step, { stamp, guard });
  }
  if (!numbering) return false;
  const numberings = [numbering];
  await restamp(lease, tree, olderThan(own), own);
  await tryPastValidator(lease, async (again) => void (await rewrite(again, numberings, { stamp: own, guard })));
  return true;
}
