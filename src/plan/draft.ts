import { cycle } from '../errors.js';
import { childSortKey, lastPosition } from '../keys/sort-key.js';
import { chunks } from '../store/lists.js';
import {
  childOf,
  idAt,
  isChildOf,
  type Node,
  type Place,
  parentOf,
  placeKey,
  type Span,
  spanHolds,
  spanOf,
  subtreeOf,
  type Tree,
} from '../store/place.js';
import { assignPositions } from './positions.js';
import type { Count, Relocate, Step } from './steps.js';

const IDS_PER_STEP = 10_000;

interface Move {
  readonly span: Span;
  /** The new parent, as the tree stood. */
  readonly parent: Place;
  readonly offset: bigint;
  /** The caller's own write places the node, and it has no descendants to follow it. */
  readonly isDone?: boolean;
}

/**
 * A change being planned. Every place given to it is a place in the tree as it stood; a node ends up where the
 * innermost move that covers it puts it.
 */
export class Draft {
  private readonly movesOfNodes = new Map<string, Move>();
  private readonly shiftsUnder = new Map<string, Move>();
  private readonly counts = new Map<string, { place: Place; by: number }>();
  private readonly otherSteps: Step[] = [];
  private readonly outcomes = new Map<Move, Place | 'resolving'>();

  /** With `byCaller`, the caller's own write sets the node's `treeInfo`, and only its descendants are left to do. */
  move(node: Node, parent: Place, position: bigint, { byCaller = false } = {}): void {
    const offset = position - lastPosition(node.sortKey);
    const isDone = byCaller && node.childCount === 0;
    this.movesOfNodes.set(placeKey(node), { span: subtreeOf(node), parent, offset, isDone });
    this.count(parentOf(node), -1);
    this.count(parent, 1);
  }

  /** Moves the children at positions `first` to `last` right. A parent can have one shift. */
  shift(parent: Place, first: bigint, last: bigint, offset: bigint): void {
    this.shiftsUnder.set(placeKey(parent), { span: spanOf(parent, first, last), parent, offset });
  }

  /** Makes these nodes the parent's children in this order, rekeying as few as possible. */
  order(parent: Place, children: readonly Node[]): void {
    const current = children.map((child) => (isChildOf(child, parent) ? lastPosition(child.sortKey) : undefined));
    for (const [index, position] of assignPositions(current).entries()) {
      if (position !== current[index]) this.move(children[index] as Node, parent, position);
    }
  }

  count(place: Place, by: number): void {
    if (place.ids.length === 0) return;
    const key = placeKey(place);
    this.counts.set(key, { place, by: by + (this.counts.get(key)?.by ?? 0) });
  }

  add(step: Step): void {
    this.otherSteps.push(step);
  }

  addForIds(kind: 'remove' | 'inserted', tree: Tree, ids: readonly unknown[]): void {
    for (const some of chunks(ids, IDS_PER_STEP)) this.add({ kind, tree, ids: some });
  }

  /** Where a place will be. Ask only after the last move has been added. Throws if the moves form a cycle. */
  outcomeOf(place: Place): Place {
    if (this.movesOfNodes.size + this.shiftsUnder.size === 0) return place;
    for (let top = place; top.ids.length > 0; top = parentOf(top)) {
      const shift = this.shiftsUnder.get(placeKey(parentOf(top)));
      const move = this.movesOfNodes.get(placeKey(top)) ?? (shift && spanHolds(shift.span, top) ? shift : undefined);
      if (!move) continue;
      const moved = childOf(this.newParentOf(move, top), idAt(top), lastPosition(top.sortKey) + move.offset);
      return {
        tree: moved.tree,
        ids: [...moved.ids, ...place.ids.slice(top.ids.length)],
        sortKey: moved.sortKey + place.sortKey.slice(top.sortKey.length),
      };
    }
    return place;
  }

  private newParentOf(move: Move, moved: Place): Place {
    const known = this.outcomes.get(move);
    if (known === 'resolving') throw cycle(idAt(moved), idAt(move.parent));
    if (known) return known;
    this.outcomes.set(move, 'resolving');
    const parent = this.outcomeOf(move.parent);
    this.outcomes.set(move, parent);
    return parent;
  }

  steps(): Step[] {
    const moves = [...joinNeighbours([...this.movesOfNodes.values()]), ...this.shiftsUnder.values()];
    const relocations = moves.map(({ span, parent, offset }): Relocate => {
      const to = bare(this.outcomeOf(parent));
      const start = childSortKey(to.sortKey, lastPosition(span.from) + offset);
      return { kind: 'relocate', span: { ...span, parent: bare(span.parent) }, to, start };
    });
    const counts = [...this.counts.values()]
      .filter(({ by }) => by !== 0)
      .map(({ place, by }): Count => ({ kind: 'count', tree: this.outcomeOf(place).tree, id: idAt(place), by }));
    return [...this.otherSteps, ...relocations, ...counts];
  }
}

/** Drops whatever else a node carries, which has no business in a stored step. */
export function bare({ tree, ids, sortKey }: Place): Place {
  return { tree, ids, sortKey };
}

/** Siblings that follow each other and move together need one step between them. */
function joinNeighbours(moves: readonly Move[]): Move[] {
  const joined: Move[] = [];
  for (const move of moves) {
    if (move.isDone) continue;
    const last = joined.at(-1);
    const continuesLast =
      last?.span.until === move.span.from &&
      last.span.parent.tree.key === move.span.parent.tree.key &&
      last.offset === move.offset &&
      placeKey(last.parent) === placeKey(move.parent);
    if (continuesLast) joined[joined.length - 1] = { ...last, span: { ...last.span, until: move.span.until } };
    else joined.push(move);
  }
  return joined;
}
