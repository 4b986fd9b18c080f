/** Asks the application about a change, and tells it afterwards. */

import { isFromDriver, locate, TreeError } from '../../errors.js';
import { type Lock, runCallback } from '../lock/lock.js';
import type { Effect, Operation } from '../plan/operations.js';
import type { Session } from '../store/driver.js';
import { getOrAdd, perOwner } from '../store/lists.js';
import { inTreeOrder, type Node, type Row, subtreeOf } from '../store/place.js';
import { Reader, WHOLE_ROWS } from '../store/reader.js';
import type { Store } from '../store/store.js';
import { sameValue } from '../store/values.js';
import type { Context, Done, Refused, Rules } from './context.js';

// Asks the application about a change.

/** Whether the application is asked ahead of a write, and may look at the tree then. A plain boolean has awaited no query. */
export function asksFirst({ memory }: Store, rules: Rules): boolean {
  return Boolean((rules.canNest && memory.canNestQueries) || rules.beforeMove);
}

export function runsDeleteHooks(rules: Rules, operation: Operation): boolean {
  return rules.beforeRemove !== undefined && operation.kind === 'delete' && operation.onDelete === 'cascade';
}

/** Says where in the caller's input the node is that an error is about. */
export function located<E>(error: E, operation: Operation): E {
  if (operation.kind !== 'insert' || !operation.describe || !(error instanceof TreeError)) return error;
  const index = operation.rows.findIndex((row) => sameValue(row._id, error.ids[0]));
  return index < 0 ? error : locate(error, operation.describe(index));
}

/** Returns `canNest`'s refusal, if there is one. A veto of `beforeMove` is thrown. */
export async function askRules(
  { memory }: Store,
  rules: Rules,
  effect: Effect,
  session?: Session,
): Promise<TreeError | undefined> {
  for (const { parent, child } of effect.nestings) {
    const answer = rules.canNest?.(parent, child, session) ?? true;
    memory.canNestQueries ||= answer instanceof Promise;
    if (await answer) continue;
    const where = parent ? `under ${parent._id}` : 'at root level';
    const message = `canNest does not allow node ${child._id} ${where}. Choose another parent.`;
    return located(
      new TreeError('TREE_RULE', message, parent ? [child._id, parent._id] : [child._id]),
      effect.operation,
    );
  }
  for (const move of effect.moves) await rules.beforeMove?.(move, session);
  return undefined;
}

/** For what the application's code throws. An error that may have cost the change its lock is the lock's to handle. */
export function asVeto(error: unknown): Refused {
  if (isFromDriver(error)) throw error;
  return { refusal: error, isVeto: true };
}

/**
 * Runs the application's callbacks for one operation. If they write, it is planned again and may then nest other nodes,
 * so `canNest` is asked once more.
 */
export async function consult(
  lock: Lock,
  rules: Rules,
  effect: Effect,
  restarts: number,
): Promise<Refused | { hasWritten: boolean; removed?: readonly Row[] }> {
  const { session, store } = lock;
  const hasHooks = runsDeleteHooks(rules, effect.operation);
  const dropped = rules.beforeRemove && effect.dropped;
  const removed = hasHooks ? await subtreeRows(new Reader(store, session), effect.rows) : dropped;
  const asked = restarts === 0 ? rules : restarts === 1 ? { ...rules, beforeMove: undefined } : {};
  const hasQuestions = (asked.canNest && effect.nestings.length > 0) || (asked.beforeMove && effect.moves.length > 0);
  if (!removed && !hasQuestions) return { hasWritten: false };

  const ask = async () => {
    const refusal = await askRules(store, asked, effect, session);
    if (removed && !refusal) await asked.beforeRemove?.(removed, effect.operation.forGood);
    return refusal && { refusal };
  };
  const { inContext = (code) => code() } = rules;
  const { result, hasWritten } = await inContext(() => runCallback(lock, () => ask().catch(asVeto)));
  if (hasWritten) store.memory.canNestQueries = true;
  return result ?? { hasWritten, removed };
}

/** Whole rows of the nodes and all their descendants, deepest first. */
export async function subtreeRows(reader: Reader, rows: readonly Row[]): Promise<Row[]> {
  const tops: Node[] = [];
  for (const node of inTreeOrder(rows.map((row) => reader.store.layout.nodeOf(row)))) {
    const top = tops.at(-1);
    if (top?.tree.key !== node.tree.key || !node.sortKey.startsWith(top.sortKey)) tops.push(node);
  }
  const found: Node[] = [];
  for await (const node of reader.inSpans(tops.map(subtreeOf), WHOLE_ROWS)) found.push(node);
  return inTreeOrder(found)
    .sort((a, b) => b.ids.length - a.ids.length)
    .map((node) => node.row);
}

// Starts `afterMove` calls in the order of their changes, although the calls that made those end in any order.

type Start = () => Promise<void>;

/** By collection, the `afterMove` calls of committed changes that have yet to start. */
const unstartedOf = perOwner(() => new Map<string, Set<Start>>());

/**
 * Returns what starts the call, after starting all that are ahead of it. Waiting for their own callers to do so could
 * take for ever, as one of those may be in a post hook that awaits this call. Each caller still gets its own error.
 */
function inLine(line: Set<Start>, call: () => Promise<void>): Start {
  let result: Promise<void> | undefined;
  const start = () => {
    line.delete(start);
    result ??= call();
    return result;
  };
  line.add(start);
  return () => {
    for (const earlier of line.has(start) ? line : []) {
      if (earlier === start) break;
      earlier().catch(() => {});
    }
    return start();
  };
}

export function announce(
  { store, session, rules, followUps, collect }: Context,
  { removed, moves, entries }: Done,
): void {
  const { afterRemove, afterMove } = rules;
  for (const entry of entries) collect?.(entry, session);
  if (afterRemove && removed) followUps.push(afterRemove(removed));
  if (!afterMove) return;
  // A change in an open transaction is not made yet, and only its own call may use that session.
  const line = session?.inTransaction()
    ? new Set<Start>()
    : getOrAdd(unstartedOf(store.client), store.namespace, () => new Set());
  for (const move of moves) followUps.push(inLine(line, () => afterMove(move)));
}
