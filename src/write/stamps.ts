/**
 * Every change has a stamp, higher than any before it in the tree, and leaves it in `treeInfo.stamp` of each node
 * that it writes. A step passes over nodes that bear its stamp or a later one. So each node is rekeyed once even
 * where old and new ranges overlap, and a step that is replayed or arrives late does nothing.
 */
import { CLOCK_STAMP } from '../lock/record.js';
import type { Filter } from '../store/driver.js';
import { type Row, STAMP } from '../store/place.js';

/** The stamps of one change's phases, in the order in which they can reach a node. */
export function phasesOf(stamp: number) {
  return { rehearsed: stamp - 1, placed: stamp, counted: stamp + 1, undone: stamp + 2, shutOut: stamp + 3 };
}

/** A stamp from the future came with data from a machine whose clock was ahead, and counts as old. */
export function olderThan(stamp: number): Filter {
  const latest = { $max: [{ $add: [CLOCK_STAMP, 1000] }, phasesOf(stamp).shutOut] };
  return { $or: [{ [STAMP]: { $not: { $gte: stamp } } }, { $expr: { $gt: [`$${STAMP}`, latest] } }] };
}

/** For a write that was planned from `row`, and must not land once anything but its rehearsal has written the node. */
export function unchangedSince(row: Row, rehearsed?: number): Filter {
  const stamp = row.treeInfo?.stamp ?? null;
  return { [STAMP]: rehearsed === undefined ? stamp : { $in: [stamp, rehearsed] } };
}
