/** Writes a plan under a lease: a note first, so that the change is all or nothing whoever comes to end it. */

import type { Plan } from '../plan/plan.js';
import type { EntryStep, Rebuild, Step } from '../plan/steps.js';
import type { Numbering } from '../repair/numbering.js';
import { assertPassesValidator, type RebuildProgress, rewrite } from '../repair/rebuild.js';
import type { Tree } from '../store/place.js';
import { Reader } from '../store/reader.js';
import { complete } from '../write/complete.js';
import { highestStampOf, olderThan } from '../write/stamps.js';
import { Statements } from '../write/statements.js';
import { intentOf, type Measures, ownWritesOf, type Written } from '../write/writer.js';
import { storeEntries } from './entries.js';
import type { Lease } from './lease.js';
import { LeaseOwnWrites } from './own-writes.js';
import { protect, protectEach } from './protocol.js';
import { reparentAllOrNone, stampAbove } from './rebuild.js';
import { LeaseSender } from './sender.js';
import { isWitnessed, needsNote, rehearse, stepsForUndo } from './undo-steps.js';

export async function writeUnderLease(
  lease: Lease,
  plan: Plan,
  steps: readonly Step[],
  { largestTerm, highestStamp }: Measures,
): Promise<Written> {
  const { store, session, trees } = lease;
  const own = ownWritesOf(plan);
  const isNoted = needsNote(store.layout, own, steps);
  const forUndo = isNoted ? await stepsForUndo(new Reader(store, session, { trees }), plan, own, steps) : undefined;
  const stamp = await lease.nextStamp(isNoted ? Math.max(highestStamp, highestStampOf(forUndo?.rows ?? [])) : 0);
  const statements = new Statements(plan.draft, stamp);
  const ownWrites = new LeaseOwnWrites(lease, statements, plan.draft);

  if (forUndo) {
    const state = own.length === 0 ? 'committed' : isWitnessed(own) ? 'witnessed' : 'open';
    const intent = intentOf(plan, stamp, [...steps, ...forUndo.steps]);
    const sender = new LeaseSender(lease, intent.bypassesValidation);
    const begin = () => rehearse(sender, own, intent).then(() => ownWrites.send(own));
    await protect(lease, intent, { state, begin, finish: () => complete(sender, intent, largestTerm) });
  } else if (own.some(({ write }) => write.kind !== 'match nothing')) {
    await lease.writeAlone(() => ownWrites.send(own));
  } else {
    await ownWrites.send(own);
  }
  return { stamp, rowNow: statements.rowNow, resultOf: ownWrites.resultOf };
}

export async function rebuildUnderLease(
  lease: Lease,
  numberings: readonly Numbering[],
  stepFor: (tree: Tree) => Rebuild,
  entries: readonly EntryStep[],
  onProgress: (progress: RebuildProgress) => Promise<void>,
): Promise<RebuildProgress> {
  const sender = new LeaseSender(lease);
  const stamp = await stampAbove(sender, lease.trees);
  const stamping = { stamp, guard: olderThan(stamp) };
  await assertPassesValidator(sender, numberings, stamping);
  let [progress, refusal]: [RebuildProgress?, unknown?] = [];
  const write = async () => {
    refusal = await reparentAllOrNone(sender, numberings, stamping);
    if (!refusal) progress = await rewrite(sender, numberings, stamping, onProgress);
    await storeEntries(lease, entries);
  };
  const intentOf = (step: Rebuild) => ({
    stamp,
    steps: [step, ...entries.filter(({ entry }) => entry.tree === step.tree.key)],
  });
  await protectEach(lease, (tree) => intentOf(stepFor(tree)), write);
  // Thrown only now, so that no note is left for the next writer to take up.
  if (!progress) throw refusal;
  return progress;
}
