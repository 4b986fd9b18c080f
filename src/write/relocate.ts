import { childSortKey, lastPosition, positionsOf } from '../keys/sort-key.js';
import type { Relocate } from '../plan/steps.js';
import { anyOf, type Filter } from '../store/driver.js';
import { chunks, groupBy } from '../store/lists.js';
import { idAt, keysOf, type Place, parentOf, placeKey, spanHolds, treeInfoAt } from '../store/place.js';
import { RANGES_PER_QUERY } from '../store/reader.js';
import { matrixMove, serverLimit } from './matrix-move.js';
import type { Sender } from './sender.js';

/** Which nodes a pass may rekey, and the stamp that takes them out of that set. */
interface Pass {
  readonly eligible: Filter;
  readonly stamp: number;
  /** The largest `snv` among them, if that is known. */
  readonly largestTerm?: number;
}

function relocated({ span, to, start }: Relocate, place: Place): Place {
  const level = span.parent.ids.length;
  const [position, ...below] = positionsOf(place.sortKey).slice(level) as [bigint, ...bigint[]];
  const top = childSortKey(to.sortKey, position + lastPosition(start) - lastPosition(span.from));
  return { tree: to.tree, ids: [...to.ids, ...place.ids.slice(level)], sortKey: below.reduce(childSortKey, top) };
}

/** Tells where the innermost step that covers a place takes it. */
export function destinations(steps: readonly Relocate[]): (place: Place) => Place {
  const under = groupBy(steps, ({ span }) => placeKey(span.parent));
  return (place) => {
    for (let above = place; above.ids.length > 0; ) {
      above = parentOf(above);
      const step = under.get(placeKey(above))?.find(({ span }) => spanHolds(span, place));
      if (step) return relocated(step, place);
    }
    return place;
  };
}

export function reversed({ span, to, start }: Relocate): Relocate {
  const until = childSortKey(to.sortKey, lastPosition(start) + lastPosition(span.until) - lastPosition(span.from));
  return { kind: 'relocate', span: { parent: to, from: start, until }, to: span.parent, start: span.from };
}

/** Rekeys on the server whatever provably fits there, and the rest in `bigint`. The last statements are left to send. */
export async function relocate(sender: Sender, given: readonly Relocate[], pass: Pass): Promise<void> {
  if (given.length === 0) return;
  const { driver, layout, collation } = sender.lock.store;
  const { eligible, stamp, largestTerm = Number.POSITIVE_INFINITY } = pass;
  // Deeper steps go first, and among equals the given order holds, so a node is taken by the innermost that covers it.
  const steps = given.toSorted((a, b) => b.span.parent.ids.length - a.span.parent.ids.length);
  // One limit for all, or an outer step could take a node that an inner one had to leave.
  const limit = steps.map(serverLimit).reduce((a, b) => (a < b ? a : b));
  for (const step of steps) {
    if (keysOf({ sortKey: step.span.from }).snv > limit) continue;
    const filter = { ...layout.inSpan(step.span), ...eligible, 'treeInfo.snv': { $lte: Number(limit) } };
    await sender.add([{ updateMany: { filter, update: matrixMove(driver, layout, step, stamp), ...collation } }]);
  }
  if (largestTerm <= limit) return;

  const destinationOf = destinations(steps);
  for (const some of chunks(steps, RANGES_PER_QUERY)) {
    await sender.send();
    const left = { $and: [anyOf(some.map((step) => layout.inSpan(step.span))), eligible] };
    for await (const row of await sender.reader.cursor(left)) {
      const node = layout.nodeOf(row);
      const place = destinationOf(node);
      const $set = {
        ...(place.tree.key !== node.tree.key && layout.scopeOf(place.tree)),
        [layout.parentField]: idAt(parentOf(place)),
        treeInfo: treeInfoAt(place, node.childCount, stamp),
      };
      const filter = { ...layout.byId(node.tree, node.id), ...eligible };
      await sender.add([{ updateOne: { filter, update: { $set } } }]);
    }
  }
}
