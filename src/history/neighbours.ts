/** A plan knows most siblings by their positions alone, and some not at all. An entry names them by their ids. */
import type { Unnamed } from '../plan/draft-node.js';
import type { Seat, TracedMove } from '../plan/operations.js';
import type { SiblingsWant, Slice } from '../plan/slice.js';
import { firstPassing, getOrAdd } from '../store/lists.js';
import type { Place } from '../store/place.js';
import { sameValue } from '../store/values.js';
import type { HistoryMove, HistoryPlace } from './entry.js';

const storedParentOf = ({ origin }: Unnamed) => origin?.parent.stored as Place;

export class Neighbours {
  private readonly sortedPositions = new Map<object, bigint[]>();

  constructor(private readonly slice: Slice) {}

  /** What has to be loaded into the slice ahead of `name`. */
  wantsFor(moves: readonly TracedMove[]): SiblingsWant[] {
    const candidates = new Set(moves.flatMap(({ from, to }) => [...(from?.ahead ?? []), ...(to?.ahead ?? [])]));
    return [...candidates].flatMap((sibling) => {
      if ('id' in sibling) return [];
      const parent = storedParentOf(sibling);
      if (sibling.isRead && this.slice.familyOf(parent).ids.has(sibling.interval.first)) return [];
      const childCount = sibling.origin?.parent.storedChildCount;
      return { kind: 'siblings', need: 'last', limit: 1, parent, childCount, ...sibling.interval };
    });
  }

  /** The id of the last stored child in an interval, or undefined if it has none. */
  private lastIn(sibling: Unnamed): unknown {
    const { ids } = this.slice.familyOf(storedParentOf(sibling));
    const { first, last } = sibling.interval;
    if (first === last) return ids.get(first);
    const positions = getOrAdd(this.sortedPositions, ids, () => [...ids.keys()].sort((a, b) => (a < b ? -1 : 1)));
    const found = positions[firstPassing(positions, (position) => last !== undefined && position > last) - 1];
    return found !== undefined && found >= first ? ids.get(found) : undefined;
  }

  private placeOf(seat: Seat | null): HistoryPlace | null {
    const ids = seat?.ahead.map((sibling) => ('id' in sibling ? sibling.id : this.lastIn(sibling)));
    return seat && { parentId: seat.parentId, afterId: ids?.find((id) => id !== undefined) ?? null };
  }

  /** A node that has passed only empty intervals has not moved, and is left out. */
  name(moves: readonly TracedMove[]): HistoryMove[] {
    const isStill = ({ from, to }: HistoryMove) =>
      from && to && sameValue(from.parentId, to.parentId) && sameValue(from.afterId, to.afterId);
    return moves
      .map(({ id, from, to }) => ({ id, from: this.placeOf(from), to: this.placeOf(to) }))
      .filter((move) => !isStill(move));
  }
}
