/** Writes a plan under a lease: a note first, so that the change is all or nothing whoever comes to end it. */
import type { Plan } from '../plan/plan.js';
import type { Step } from '../plan/steps.js';
import { Reader } from '../store/reader.js';
import { complete } from '../write/complete.js';
import { highestStampOf } from '../write/stamps.js';
import { Statements } from '../write/statements.js';
import { intentOf, type Measures, ownWritesOf, type Written } from '../write/writer.js';
import type { Lease } from './lease.js';
import { LeaseOwnWrites } from './own-writes.js';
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
    const isUndecided = own.length > 0 && !isWitnessed(own);
    const intent = intentOf(plan, stamp, [...steps, ...forUndo.steps]);
    const sender = new LeaseSender(lease, intent.bypassesValidation);
    const begin = () => rehearse(sender, own, intent).then(() => ownWrites.send(own));
    await lease.protect(intent, { isUndecided, begin, finish: () => complete(sender, intent, largestTerm) });
  } else if (own.some(({ write }) => write.kind !== 'match nothing')) {
    await lease.writeAlone(() => ownWrites.send(own));
  } else {
    await ownWrites.send(own);
  }
  return { stamp, rowNow: statements.rowNow, resultOf: ownWrites.resultOf };
}
