/** Writes a plan in a transaction, which makes it all or nothing. */
import type { Transaction } from '../lock/transaction.js';
import type { Plan } from '../plan/plan.js';
import type { Step } from '../plan/steps.js';
import { appendInOne, canWriteInOne, isPlainAppend } from './append.js';
import { complete } from './complete.js';
import { OwnWrites } from './own-writes.js';
import { Sender } from './sender.js';
import { Statements } from './statements.js';
import { intentOf, type Measures, ownWritesOf, type Written } from './writer.js';

export async function writeInTransaction(
  transaction: Transaction,
  plan: Plan,
  steps: readonly Step[],
  { largestTerm, highestStamp, trustsCache }: Measures & { trustsCache: boolean },
): Promise<Written> {
  const { draft, effects } = plan;
  const own = ownWritesOf(plan);
  const writes = own.length + steps.length > 0;
  const stamp = await transaction.nextStamp(writes ? highestStamp : 0);
  const statements = new Statements(draft, stamp);
  const ownWrites = new OwnWrites(transaction, statements);
  const written = { stamp, rowNow: statements.rowNow, resultOf: ownWrites.resultOf };
  if (!writes) return written;

  transaction.hasWritten = true;
  const intent = intentOf(plan, stamp, steps);
  const [first, ...others] = own;
  const areAppends = effects.every(({ operation }) => isPlainAppend(operation));
  const gainsByOne = draft.slice.isAssumed || (steps.length > 0 && others.length === 0);
  if (areAppends && gainsByOne && trustsCache && canWriteInOne(transaction) && first?.write.kind === 'insert') {
    const row = statements.rowNow(first.write.row, first.write.node);
    await appendInOne(transaction, draft, row, intent);
    ownWrites.count([first]);
    await ownWrites.send(others);
  } else {
    await ownWrites.send(own);
    await complete(new Sender(transaction, intent.bypassesValidation), intent, largestTerm);
  }
  return written;
}
