/**
 * Frees positions between two siblings. This is list labelling, with a subtree's size as its weight: the siblings on the
 * lighter side move away, and are spread out so that later calls find room.
 */
import { runsOf } from '../store/lists.js';
import { placeKey, spanOf } from '../store/place.js';
import type { Draft } from './draft.js';
import { type Child, type DraftNode, isUnread } from './draft-node.js';

/** How many siblings to look at on each side. The next number is tried only if no shift of fewer nodes was found. */
const REACHES = [60, 2000, 50_000];
const LEAST_COUNTED = 2000;
/** A shift that leaves room is worth this many times the nodes of one that does not. */
const WORTH_OF_ROOM = 4;
/** So few siblings are shifted into the nearest gap, however small it is. */
const SHORT_RUN = 4;
/** So few nodes are too cheap to shift again to be worth longer keys. */
const FEW_NODES = 32;
/** At the end of a family, each sibling that is shifted gets this many free positions beyond the usual spacing. */
const ROOM_EACH = 3n;
/** So many spare positions all go to the insertion point. */
const LEAST_SPARE = 8n;
/** Siblings move in blocks, as each block costs a statement. */
const MOST_BLOCKS = 128;
const SIBLINGS_PER_BLOCK = 8;
const LEAST_BLOCKS = 16;
/** Later shifts of a batch go by the number of siblings, so that its queries do not grow with its operations. */
const WEIGHED_SHIFTS = 2;

export type Direction = 1 | -1;

/** The child at an index of the parent's list. If it is unread, `limit` positions are asked for in that direction. */
export type ReadChild = (index: number, direction: Direction, limit: number) => Child | undefined;

/** Siblings that could move away from the insertion point, nearest first. */
interface Window {
  readonly direction: Direction;
  readonly children: readonly Child[];
  /** The position of the sibling that stays beyond them: 0 at the front, and undefined at the end. */
  readonly bound: bigint | undefined;
  /** Whether it holds free positions for later calls too. */
  readonly isRoomy: boolean;
}

interface Side {
  readonly windows: Window[];
  /** How many siblings follow each other without a gap. */
  readonly run: number;
  /** Whether a longer reach could find another window. */
  readonly isCutShort: boolean;
}

export class Room {
  private readonly list: readonly Child[];
  /** The plan lacks something, and will be made again once that is loaded. */
  private isWaiting = false;

  /** For `needed` positions ahead of the child at `index`. Both neighbours of that spot must have been read. */
  constructor(
    private readonly draft: Draft,
    private readonly parent: DraftNode,
    private readonly read: ReadChild,
    private readonly index: number,
    private readonly needed: bigint,
  ) {
    this.list = draft.childrenOf(parent);
  }

  make(): void {
    const weighs = this.draft.shifts++ < WEIGHED_SHIFTS;
    for (const reach of REACHES) {
      const [left, right] = [this.side(-1, reach), this.side(1, reach)];
      const hasAll = reach === REACHES.at(-1) || !(left.isCutShort || right.isCutShort);
      const windows = this.isWaiting ? [] : [...right.windows, ...left.windows];
      const limit = Math.max(reach, LEAST_COUNTED);
      const hasChoice = windows.length > 1 || !hasAll;
      const [best] = windows
        .map((window) => {
          const worth = window.isRoomy && window.children.length > SHORT_RUN ? WORTH_OF_ROOM : 1;
          const weight =
            weighs && (hasChoice || this.mayBeCheap(window))
              ? this.weigh(window, hasChoice ? limit * worth : undefined)
              : window.children.length;
          return { window, weight, cost: weight / worth };
        })
        .sort((a, b) => a.cost - b.cost);
      if (this.isWaiting) break;
      // Siblings out of reach weigh at least as much as their number, and a count that met its limit tells nothing.
      const isSure = best && (!hasChoice || reach === REACHES.at(-1) || best.cost < (hasAll ? limit : reach));
      if (!isSure) continue;
      const { window, weight } = best;
      // The end has any amount of room. Some is for the crowded siblings on the left, which can only spread this way.
      const room =
        2n * (BigInt(window.children.length) * (this.draft.spacingUnder(this.parent) + ROOM_EACH) + BigInt(left.run));
      this.spread(window, this.mayBeCheap(window) && weight <= FEW_NODES ? 0n : room);
      return;
    }
    // A family this large is not read whole. All later siblings move as one, and a step needs to know the last.
    if (!this.isWaiting) this.read(this.list.length - 1, -1, 1);
    this.draft.shift(this.list.slice(this.index), this.needed + BigInt(REACHES.at(-1) as number));
  }

  private mayBeCheap({ children, bound }: Window): boolean {
    return bound === undefined && children.length <= SHORT_RUN && !this.draft.settings.gaps;
  }

  /** The position of the sibling that stays on the other side of the insertion point. */
  private anchor(direction: Direction): bigint {
    return this.list[direction === 1 ? this.index - 1 : this.index]?.position ?? 0n;
  }

  /** The positions up to `bound` that neither these siblings nor the newcomers need. */
  private spareIn(direction: Direction, siblings: number, bound: bigint): bigint {
    return (bound - this.anchor(direction)) * BigInt(direction) - 1n - this.needed - BigInt(siblings);
  }

  /** The smallest window in this direction, and the smallest roomy one if that is not many times as long. */
  private side(direction: Direction, reach: number): Side {
    const start = direction === 1 ? this.index : this.index - 1;
    const [children, windows]: [Child[], Window[]] = [[], []];
    const found = (isCutShort: boolean) => ({ windows, isCutShort, run: (windows[0] ?? { children }).children.length });
    for (;;) {
      const next = this.read(start + direction * children.length, direction, reach - children.length + 1);
      if (isUnread(next)) {
        this.isWaiting = true;
        return found(true);
      }
      const bound = next?.position ?? (direction === 1 ? undefined : 0n);
      const spare = bound === undefined ? undefined : this.spareIn(direction, children.length, bound);
      const isRoomy = spare === undefined || spare >= (children.length > SHORT_RUN ? children.length >> 1 : 0);
      if (isRoomy || (windows.length === 0 && spare >= 0n))
        windows.push({ direction, children: [...children], bound, isRoomy });
      const isTooLong = windows[0] !== undefined && children.length >= WORTH_OF_ROOM * windows[0].children.length;
      if (isRoomy || isTooLong || !next) return found(false);
      if (children.length === reach) return found(true);
      children.push(next);
    }
  }

  /** The nodes that would move, counted in the index of sort keys up to a limit. Without one they are certain to move, and are measured for that. */
  private weigh({ children }: Window, limit: number | undefined): number {
    const { draft, parent } = this;
    const stored = children.flatMap(({ origin }) => (origin?.parent === parent ? origin.position : []));
    if (!parent.stored || stored.length === 0) return children.length;
    const [first, last] = [stored.reduce((a, b) => (a < b ? a : b)), stored.reduce((a, b) => (a > b ? a : b))];
    const span = spanOf(parent.stored, first, last);
    const name = `size ${placeKey(parent.stored)} ${first}-${last} ${limit}`;
    const pipeline = [{ $match: draft.layout.inSpan(span) }, { $limit: limit }, { $count: 'size' }];
    const size = limit ? draft.slice.ask<{ size: number }>(name, { pipeline })[0]?.size : draft.slice.sizeOf(span);
    if (size === undefined && !draft.slice.answers.has(name)) this.isWaiting = true;
    return Math.max(size ?? 0, children.length);
  }

  /** Half of the spare positions go to the insertion point, where the next call is likeliest, and the rest between blocks. */
  private spread({ direction, children, bound }: Window, atTheEnd: bigint): void {
    const [anchor, sign] = [this.anchor(direction), BigInt(direction)];
    const most = Math.min(Math.max(LEAST_BLOCKS, children.length / SIBLINGS_PER_BLOCK), MOST_BLOCKS);
    const size = Math.ceil(children.length / most);
    const adjoins = (block: readonly Child[], { position }: Child) =>
      block.length < size && (block.at(-1) as Child).position + sign === position;
    const blocks = runsOf(children, adjoins);
    const spare = bound === undefined ? atTheEnd : this.spareIn(direction, children.length, bound);
    const between = spare > LEAST_SPARE ? (spare - LEAST_SPARE) / 2n : 0n;
    let offset = 1n + this.needed + spare - between;
    for (const [rank, block] of blocks.entries()) {
      const position = anchor + sign * (offset + (between * BigInt(rank)) / BigInt(blocks.length));
      this.draft.shift(block, position - (block[0] as Child).position);
      offset += BigInt(block.length);
    }
  }
}
