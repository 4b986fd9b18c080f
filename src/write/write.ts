/** Writes a plan, all or nothing: the callers' own writes in their order, and then the steps. */
import type { Intent, Lock } from '../lock/types.js';
import type { Plan } from '../plan/plan.js';
import type { Step } from '../plan/steps.js';
import { appendInOne, canWriteInOne, isPlainAppend } from './append.js';
import { complete } from './complete.js';
import { type Own, OwnWrites } from './own-writes.js';
import { Sender } from './sender.js';
import { Statements } from './statements.js';
import { needsNote, rehearse, stepsForUndo, witnessAmong } from './undo-steps.js';

export interface Written extends Pick<Statements, 'rowNow'>, Pick<OwnWrites, 'resultOf'> {
  readonly stamp: number;
}

/** Returns nothing if the plan had assumed too much. The transaction must then be aborted. */
export async function write(
  lock: Lock,
  { draft, effects }: Plan,
  steps: readonly Step[],
  { largestTerm, isCareful }: { largestTerm: number; isCareful: boolean },
): Promise<Written | undefined> {
  const own: Own[] = [];
  for (const effect of effects)
    for (const write of effect.writes) own.push({ effect, write, operation: write.as ?? effect.operation });
  const stamp = await lock.nextStamp();
  const statements = new Statements(draft, stamp);
  const ownWrites = new OwnWrites(lock, statements);
  const written = { stamp, rowNow: statements.rowNow, resultOf: ownWrites.resultOf };
  if (own.length + steps.length === 0) return written;

  const bypassesValidation = effects.every(
    ({ operation }) => 'options' in operation && operation.options.bypassDocumentValidation,
  );
  const sender = new Sender(lock, bypassesValidation);
  const isNoted = lock.kind === 'lease' && needsNote(own, steps);
  const forUndo = isNoted ? await stepsForUndo(sender.reader, draft, own, effects) : [];
  const intent: Intent<Step> = {
    stamp,
    steps: [...steps, ...forUndo],
    ...(bypassesValidation && { bypassesValidation }),
  };
  const note = isNoted ? intent : undefined;

  const [first, ...others] = own;
  const areAppends = effects.every(({ operation }) => isPlainAppend(operation));
  const gainsByOne = draft.slice.isAssumed || (steps.length > 0 && others.length === 0);
  if (areAppends && gainsByOne && !isCareful && canWriteInOne(lock) && first?.write.kind === 'insert') {
    const row = statements.rowNow(first.write.row, first.write.node);
    let isConfirmed = false;
    await lock.protect(note, async () => {
      isConfirmed = await appendInOne(lock, draft, row, intent);
      ownWrites.count([first]);
      if (isConfirmed) await ownWrites.send(others);
    });
    return isConfirmed ? written : undefined;
  }

  const sendOwn = async () => {
    if (note) await rehearse(sender, own, note);
    await ownWrites.send(own, note && witnessAmong(own));
  };
  await lock.protect(note, sendOwn, () => complete(sender, intent, largestTerm));
  return written;
}
