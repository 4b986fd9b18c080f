/** Finds a position among the children of a parent, and makes room there. */
import type { Place } from '../store/place.js';
import type { Draft } from './draft.js';
import { type Child, DraftNode, isUnread, type Unnamed } from './draft-node.js';
import type { Spot } from './operations.js';
import { stepBetween } from './positions.js';
import { type Direction, Room } from './room.js';
import { intervalKey, type SiblingsWant } from './slice.js';

/** How many siblings to read: enough for a long run, and enough to reach the end of most families. */
export const NEARBY = 64;
const AROUND = 400;

function want(draft: Draft, { parent, interval }: Unnamed, how: Pick<SiblingsWant, 'need' | 'limit' | 'skip'>): void {
  draft.slice.wantSiblings({
    parent: parent?.stored as Place,
    childCount: parent?.storedChildCount,
    ...interval,
    ...how,
  });
}

function sizeOf(draft: Draft, child: Child): number {
  if (!isUnread(child)) return 1;
  const count = draft.slice.familyOf(child.parent?.stored as Place).counts.get(intervalKey(child.interval));
  if (count === undefined) want(draft, child, { need: 'count' });
  return count ?? 0;
}

/** Where each of these nodes is now. */
export function spotsOf(draft: Draft, nodes: readonly DraftNode[]): Map<Child, Spot> {
  const spots = new Map<Child, Spot>();
  const left = new Set<Child>(nodes);
  for (const parent of new Set(nodes.map((node) => node.parent as DraftNode))) {
    const children = draft.childrenOf(parent);
    const [first, last] = [children.findIndex((c) => left.has(c)), children.findLastIndex((c) => left.has(c))];
    // Counting from the end spares an append the count of its siblings.
    const fromEnd = parent.childCount !== undefined && !children.slice(first).some(isUnread);
    let index = fromEnd ? (parent.childCount as number) - (children.length - first) : 0;
    for (const child of children.slice(fromEnd ? first : 0, last + 1)) {
      if (left.has(child)) spots.set(child, { parentId: parent.id, index });
      index += sizeOf(draft, child);
    }
  }
  return spots;
}

/** The sibling just after a node, or just before it. */
export function neighbourOf(draft: Draft, node: DraftNode, direction: Direction): Child | undefined {
  const children = draft.childrenOf(node.parent as DraftNode);
  const child = children[draft.indexAt(children, node.position) + direction];
  if (isUnread(child)) want(draft, child, { need: direction === 1 ? 'first' : 'last', limit: 1 });
  return child;
}

/** All of a parent's children, with their rows. */
export function namedChildren(draft: Draft, parent: DraftNode): DraftNode[] {
  const children = draft.childrenOf(parent);
  const named = children.filter((child): child is DraftNode => child instanceof DraftNode && child.row !== undefined);
  if (named.length < children.length) {
    const all = { first: 1n, last: undefined, childCount: parent.storedChildCount };
    draft.slice.wantSiblings({ parent: parent.stored as Place, need: 'rows', ...all });
  }
  return named;
}

/** A parent's children without the nodes that are being placed, whose own slots count as gaps. */
export class Siblings {
  /** How far apart the node and its followers go, once a position has been chosen. */
  step = 1n;
  private readonly own: bigint | undefined;
  private readonly list: Child[];

  constructor(
    private readonly draft: Draft,
    readonly parent: DraftNode,
    node: DraftNode | undefined,
    private readonly followers: readonly DraftNode[],
  ) {
    this.own = node?.parent === parent ? node.position : undefined;
    for (const each of node ? [node, ...followers] : []) draft.detach(each);
    this.list = draft.childrenOf(parent);
  }

  /** The child at an index of the list, reached going in this direction. */
  private read(index: number, direction: Direction, limit: number, skip?: number): Child | undefined {
    const child = this.list[index];
    if (isUnread(child)) want(this.draft, child, { need: direction === 1 ? 'first' : 'last', limit, skip });
    return child;
  }

  /** The children that follow each other without a gap from this index and position on. */
  private runFrom(index: number, position: bigint): Child[] {
    let length = 0;
    while (this.list[index + length]?.position === position + BigInt(length)) {
      if (isUnread(this.read(index + length, 1, Math.max(NEARBY, 40 * length)))) break;
      length++;
    }
    return this.list.slice(index, index + length);
  }

  exactly(position: bigint): bigint {
    if (position === this.own) return position;
    const index = this.draft.indexAt(this.list, position);
    const before = this.list[index - 1];
    if (isUnread(before) && (before.interval.last ?? position) >= position) {
      want(
        this.draft,
        { ...before, interval: { ...before.interval, first: position } },
        { need: 'first', limit: NEARBY },
      );
    }
    this.draft.shift(this.runFrom(index, position), 1n);
    return position;
  }

  atIndex(wanted: number): bigint {
    // Counting from the end is counting from the front with the order turned round.
    const direction = wanted < 0 ? -1 : 1;
    let [index, left] = wanted < 0 ? [this.list.length - 1, -wanted - 1] : [0, wanted];
    for (let child = this.list[index]; child && left > 0; child = this.list[index]) {
      const isFar = left > AROUND;
      const size = isUnread(child) && !isFar ? Number.POSITIVE_INFINITY : sizeOf(this.draft, child);
      if (size > left) {
        this.read(index, direction, isFar ? NEARBY : left + NEARBY, isFar ? left - 1 : 0);
        break;
      }
      left -= size;
      index += direction;
    }
    return this.between(wanted < 0 ? index + 1 : index, 'middle', wanted === -1 ? 1 : NEARBY);
  }

  beside(side: 'before' | 'after', neighbour: DraftNode): bigint {
    const index = this.draft.indexAt(this.list, neighbour.position);
    // A neighbour that is itself being placed has left the list, and the block takes its slot.
    if (!neighbour.parent) return this.between(index, 'low', AROUND);
    // The free positions are kept on the side of the named node, where the next such call will want one.
    return side === 'before' ? this.between(index, 'low', AROUND) : this.between(index + 1, 'high', AROUND);
  }

  swap(direction: Direction): bigint {
    const own = this.own as bigint;
    const index = this.draft.indexAt(this.list, own);
    const { gaps } = this.draft.settings;
    const neighbour = this.read(direction === 1 ? index : index - 1, direction, gaps ? 2 : 1);
    if (!neighbour || isUnread(neighbour)) return own;
    if (gaps) return this.between(index + direction, 'middle', NEARBY);
    const { position } = neighbour;
    this.draft.shift([neighbour], own - position);
    return position;
  }

  /** The first position ahead of the child at this index of the list. It sets `step` for the followers. */
  private between(index: number, lean: 'low' | 'middle' | 'high', limit: number): bigint {
    const { draft, parent, own, list } = this;
    const count = 1 + this.followers.length;
    if (own !== undefined && count === 1 && draft.indexAt(list, own) === index) return own;
    const [before, after] = [this.read(index - 1, -1, limit), this.read(index, 1, limit)];
    if (isUnread(before) || isUnread(after)) return (before?.position ?? 0n) + 1n;
    if (after && after.position - (before?.position ?? 0n) <= count)
      new Room(draft, parent, this.read.bind(this), index, BigInt(count)).make();

    const [previous, next] = [before?.position ?? 0n, after?.position];
    this.step = stepBetween(previous, next, count, draft.spacingUnder(parent));
    if (next === undefined || count > 1 || lean === 'low') return previous + this.step;
    return lean === 'high' || previous === 0n ? next - this.step : (previous + next) / 2n;
  }
}
