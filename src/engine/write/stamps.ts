/**
 * Every change has a stamp, higher than that of any node which it is to write, and leaves it in `treeInfo.stamp`. A step
 * passes over nodes that bear its stamp or a later one. So each node is rekeyed once even where old and new ranges
 * overlap, and a step that is replayed or arrives late does nothing.
 */
import type { Filter } from '../store/driver.js';
import { type Row, STAMP } from '../store/place.js';
import type { Reader } from '../store/reader.js';
import type { Fields } from '../store/values.js';

/** Doubles stop counting by ones a little above this. Only a raw write leaves such a value, and it counts as no stamp. */
const END_OF_STAMPS = 9e15;

/** The stamps of one change's phases, in the order in which they can reach a node. */
export function phasesOf(stamp: number) {
  return { rehearsed: stamp - 1, placed: stamp, counted: stamp + 1, undone: stamp + 2, shutOut: stamp + 3 };
}

export function olderThan(stamp: number): Filter {
  return { [STAMP]: { $not: { $gte: stamp, $lt: END_OF_STAMPS } } };
}

/** For a write that was planned from `row`, and must not land once anything but its rehearsal has written the node. */
export function unchangedSince(row: Row, rehearsed?: number): Filter {
  const stamp = row.treeInfo?.stamp ?? null;
  return { [STAMP]: rehearsed === undefined ? stamp : { $in: [stamp, rehearsed] } };
}

export function stampOf(row: Row | null | undefined): number {
  const stamp = Number(row?.treeInfo?.stamp);
  return stamp < END_OF_STAMPS ? stamp : 0;
}

export function highestStampOf(rows: Iterable<Row | null | undefined>): number {
  let highest = 0;
  for (const row of rows) highest = Math.max(highest, stampOf(row));
  return highest;
}

/** The same, as an accumulator for `$group`. Every value that is not a number sorts after numbers, or is ignored. */
export const HIGHEST_STAMP: Fields = { $max: { $cond: [{ $lt: [`$${STAMP}`, END_OF_STAMPS] }, `$${STAMP}`, 0] } };

export async function readHighestStamp(reader: Reader, filter: Filter): Promise<number> {
  const pipeline = [{ $match: filter }, { $group: { _id: null, stamp: HIGHEST_STAMP } }];
  const [found] = await reader.aggregate<{ stamp: number | null }>(pipeline);
  return found?.stamp ?? 0;
}
