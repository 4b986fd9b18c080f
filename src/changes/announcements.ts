/** Starts `afterMove` calls in the order of their changes, although the calls that made those end in any order. */
import { getOrAdd, perOwner } from '../store/lists.js';
import type { Context, Done } from './context.js';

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

export function announce({ store, session, rules, followUps }: Context, { removed, moves }: Done): void {
  const { afterRemove, afterMove } = rules;
  if (afterRemove && removed) followUps.push(afterRemove(removed));
  if (!afterMove) return;
  // A change in an open transaction is not made yet, and only its own call may use that session.
  const line = session?.inTransaction()
    ? new Set<Start>()
    : getOrAdd(unstartedOf(store.client), store.namespace, () => new Set());
  for (const move of moves) followUps.push(inLine(line, () => afterMove(move)));
}
