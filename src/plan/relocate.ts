import { keysAt } from '../keys/keys.js';
import { childSortKey, lastPosition, positionsOf } from '../keys/sort-key.js';
import type { Hold } from '../lock/hold.js';
import { anyOf, type Layout } from '../store/layout.js';
import { chunks } from '../store/lists.js';
import { type Node, type Place, spanHolds, treeInfoAt } from '../store/place.js';
import { RANGES_PER_QUERY, Reader } from '../store/reader.js';
import type { Row } from '../store/values.js';
import { matrixMove, serverLimit } from './matrix-move.js';
import { unchangedSince } from './stamps.js';
import type { Relocate } from './steps.js';
import { Writes } from './writes.js';

/** Which nodes a pass may rekey, and the stamp that takes them out of that set. */
export interface Pass {
  readonly eligible: Row;
  readonly stamp: number;
}

/** Deeper steps go first, and among equals the given order holds, so a node is taken by the innermost that covers it. */
function innermostFirst(steps: readonly Relocate[]): Relocate[] {
  return steps.toSorted((a, b) => b.span.parent.ids.length - a.span.parent.ids.length);
}

function relocated({ span, to, start }: Relocate, place: Place): Place {
  const level = span.parent.ids.length;
  const [position, ...below] = positionsOf(place.sortKey).slice(level) as [bigint, ...bigint[]];
  const top = childSortKey(to.sortKey, position + lastPosition(start) - lastPosition(span.from));
  return { tree: to.tree, ids: [...to.ids, ...place.ids.slice(level)], sortKey: below.reduce(childSortKey, top) };
}

export function reversed({ span, to, start }: Relocate): Relocate {
  const until = childSortKey(to.sortKey, lastPosition(start) + lastPosition(span.until) - lastPosition(span.from));
  return { kind: 'relocate', span: { parent: to, from: start, until }, to: span.parent, start: span.from };
}

/** Rekeys on the server whatever provably fits there, and the rest in `bigint`. */
export async function relocate(hold: Hold, steps: readonly Relocate[], pass: Pass): Promise<void> {
  if (steps.length === 0) return;
  const ordered = innermostFirst(steps);
  await relocateOnServer(hold, ordered, pass);
  await relocateInClient(hold, ordered, pass);
}

async function relocateOnServer(hold: Hold, steps: readonly Relocate[], { eligible, stamp }: Pass): Promise<void> {
  const { driver, layout, collation } = hold.store;
  // One limit for all, or an outer step could take a node that an inner one had to leave.
  const limit = steps.map(serverLimit).reduce((a, b) => (a < b ? a : b));
  const writes = new Writes(hold);
  for (const step of steps) {
    if (keysAt(positionsOf(step.span.from)).snv > limit) continue;
    const filter = { ...layout.inSpan(step.span), ...eligible, 'treeInfo.snv': { $lte: Number(limit) } };
    await writes.add({ updateMany: { filter, update: matrixMove(driver, layout, step, stamp), ...collation } });
  }
  await writes.flush();
}

async function relocateInClient(hold: Hold, steps: readonly Relocate[], { eligible, stamp }: Pass): Promise<void> {
  const { layout } = hold.store;
  const reader = new Reader(hold.store, hold.writeOptions.session);
  for (const some of chunks(steps, RANGES_PER_QUERY)) {
    const writes = new Writes(hold);
    const left = { $and: [anyOf(some.map((step) => layout.inSpan(step.span))), eligible] };
    for await (const row of await reader.cursor(left)) {
      const node = layout.nodeOf(row);
      const step = some.find(({ span }) => spanHolds(span, node)) as Relocate;
      const filter = { ...layout.byId(node.tree, node.id), ...unchangedSince(row) };
      await writes.add({
        updateOne: { filter, update: { $set: fieldsAt(layout, node, relocated(step, node), stamp) } },
      });
    }
    await writes.flush();
  }
}

/** The fields that put a stored node at a place. */
export function fieldsAt(layout: Layout, node: Node, place: Place, stamp: number): Row {
  return {
    ...(place.tree.key !== node.tree.key && layout.scopeOf(place.tree)),
    [layout.parentField]: place.ids.at(-2) ?? null,
    treeInfo: treeInfoAt(place, node.childCount, stamp),
  };
}
