/** Writes a plan in a transaction, which makes it all or nothing. */

import { Failure } from '../lock/failure.js';
import type { Lock } from '../lock/lock.js';
import type { Transaction } from '../lock/transaction.js';
import type { Draft } from '../plan/draft.js';
import { equalityOf } from '../plan/filters.js';
import type { MatchOperation, Operation } from '../plan/operations.js';
import type { Plan } from '../plan/plan.js';
import { type Step, stepsOf } from '../plan/steps.js';
import { hasOnlyLockOptions } from '../store/driver.js';
import type { Row, Tree } from '../store/place.js';
import { type DriverError, isWriteError } from '../store/server-errors.js';
import type { Fields } from '../store/values.js';
import { intentOf, type Own, OwnWrites, ownWritesOf, type Writing, type Written } from './own-writes.js';
import { phasesOf, unchangedSince } from './stamps.js';
import { Statements } from './statements.js';
import { complete, counting, type Intent, Sender } from './steps.js';
import { copyToTrash, deleteRestored } from './trash.js';

// The commonest change, an append, in the fewest commands of a transaction. The first row goes as an upsert, which lets
// it share a command with the parents' counts.

export function isPlainAppend(operation: Operation): boolean {
  if (operation.kind !== 'insert' || operation.rows.length > 1 || operation.describe || operation.unless) return false;
  const { target, options } = operation;
  const goesLast = !target || (target.kind === 'index' && target.index === -1);
  return goesLast && hasOnlyLockOptions(options);
}

/** An upsert needs the shard key, and a caller's transaction has no second try. */
export function canWriteInOne({ kind, trees, store }: Lock): boolean {
  return kind === 'own transaction' && trees.length === 1 && store.topology !== 'sharded cluster';
}

interface Reply {
  n: number;
  upserted?: unknown[];
  writeErrors?: DriverError[];
}

/**
 * The command also confirms what the plan assumed: the upsert's filter asks for a node without a key, and each count for
 * its parent as it was. If anything differs, the ordinary commands of another attempt find out what.
 */
async function appendInOne(lock: Lock, draft: Draft, row: Row, { stamp, steps }: Intent): Promise<void> {
  const { store, session } = lock;
  const counts = stepsOf(steps, 'count').map((step) => {
    const guard = unchangedSince(draft.find(step.id)?.row ?? {});
    const { filter, update } = counting(store, step, guard, phasesOf(stamp).counted).updateOne;
    return { q: filter, u: update };
  });
  const upsert = { q: store.layout.unbuiltIn(lock.trees[0] as Tree), u: row, upsert: true, ...store.collation };
  const updates = [upsert, ...counts];
  try {
    const command = { update: store.nodes.collectionName, updates };
    const { n, upserted, writeErrors } = await store.command<Reply>(command, session);
    if (writeErrors) throw new store.driver.MongoServerError(writeErrors[0] as Fields);
    if (upserted === undefined || n !== updates.length) throw new Failure('stale cache');
    lock.nodesWritten += n;
  } catch (error) {
    withoutShortcuts(error);
  }
}

/** The caller is to get the error of its own method, which the ordinary commands of another attempt bring out. */
function withoutShortcuts(error: unknown): never {
  throw isWriteError(error) ? new Failure('stale cache') : error;
}

/** A command's reply adds up all its statements, so it can take an own write only if that is certain to match its row. */
function goesWithSteps({ layout }: Draft, { operation, write }: Own): boolean {
  if (write.kind !== 'delete' && (write.kind !== 'move' || write.changesTree)) return false;
  const { method, options } = operation as MatchOperation;
  return (
    !method.startsWith('findOneAnd') &&
    hasOnlyLockOptions(options) &&
    Boolean(write.as ?? equalityOf(layout, operation))
  );
}

export async function writeInTransaction(
  transaction: Transaction,
  plan: Plan,
  steps: readonly Step[],
  { largestTerm, highestStamp, trashings, trustsCache }: Writing & { trustsCache: boolean },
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
    const options = { ...transaction.writeOptions, checkKeys: false };
    for (const trashing of trashings)
      await copyToTrash(transaction, trashing, stamp, (copies) => transaction.store.trash.insertMany(copies, options));
    const sender = new Sender(transaction, intent.bypassesValidation);
    if (
      trustsCache &&
      canWriteInOne(transaction) &&
      steps.length > 0 &&
      own.every((each) => goesWithSteps(draft, each))
    ) {
      ownWrites.count(own);
      const sending = async () => {
        await sender.add(own.map(({ operation, write }) => statements.of(operation, write)));
        await complete(sender, intent, largestTerm);
      };
      await (own.length > 0 ? sending().catch(withoutShortcuts) : sending());
    } else {
      await ownWrites.send(own);
      await complete(sender, intent, largestTerm);
    }
    await deleteRestored(transaction, steps);
  }
  return written;
}
