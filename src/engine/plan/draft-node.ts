/** The members of a draft's lists of children. */
import type { Place, Row } from '../store/place.js';

/** Positions from `first` to `last`, or without end. */
export interface Interval {
  readonly first: bigint;
  readonly last: bigint | undefined;
}

/** Something in a parent's list of children. `origin` is where it is stored, and `rank` its index in that list. */
interface Listed {
  parent: DraftNode | undefined;
  position: bigint;
  origin?: { readonly parent: DraftNode; readonly position: bigint; rank: number };
}

/** Stored siblings that no operation names: one whose position has been read, or however many an interval has. */
export interface Unnamed extends Listed {
  readonly interval: Interval;
  readonly isRead: boolean;
}

export type Child = DraftNode | Unnamed;

export function isUnread(child: Child | undefined): child is Unnamed & { isRead: false } {
  return child !== undefined && 'isRead' in child && !child.isRead;
}

/** A stored node, an ancestor of one, a new node, or the top of a tree. */
export class DraftNode implements Listed {
  parent: DraftNode | undefined;
  position = 0n;
  origin: Listed['origin'];
  /** Until the list is opened, only the named nodes, in no order. */
  children: Child[] | undefined;
  hasLeavers = false;
  childCountChange = 0;
  isRemoved = false;
  /** The caller's own write sets its `treeInfo`. */
  isPlacedByCaller = false;
  /** An earlier operation of the batch writes its row. */
  isWritten = false;
  cached: { place: Place; asOf: number } | undefined;

  constructor(
    readonly id: unknown,
    /** An ancestor is known by its descendant's path, without a row. */
    readonly row: Row | undefined,
    readonly stored?: Place,
  ) {}

  get storedChildCount(): number | undefined {
    return this.stored ? this.row?.treeInfo?.childCount : 0;
  }

  get childCount(): number | undefined {
    const stored = this.storedChildCount;
    return stored === undefined ? undefined : stored + this.childCountChange;
  }

  /** The number of nodes from a root down to this one, which is 0 for the top. */
  get levels(): number {
    return this.parent ? this.parent.levels + 1 : 0;
  }

  /** Whether it is the other node, or lies below it. */
  isWithin(other: DraftNode): boolean {
    return this === other || this.parent?.isWithin(other) === true;
  }

  isBelowAny(others: ReadonlySet<DraftNode>): boolean {
    return this.parent !== undefined && (others.has(this.parent) || this.parent.isBelowAny(others));
  }

  /** Whether a stored node is now under another parent. */
  get isReparented(): boolean {
    return this.origin !== undefined && this.origin.parent !== this.parent;
  }

  /** Whether a stored path that leads through it has more levels than the key beside it. */
  get lacksKey(): boolean {
    return this.origin !== undefined && (this.origin.position === 0n || this.origin.parent.lacksKey);
  }

  get isGone(): boolean {
    return this.isRemoved || this.parent?.isGone === true;
  }
}
