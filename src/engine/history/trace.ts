/** Reads the moves of an entry, and the items for the trash, off a plan's draft. */

import type { Draft } from '../plan/draft.js';
import { type Child, type DraftNode, isUnread, type Unnamed } from '../plan/draft-node.js';
import { isRecorded, treeAfter } from '../plan/edit.js';
import type { Effect, Item, Seat, Traced, TracedMove } from '../plan/operations.js';
import { longestRising } from '../plan/positions.js';
import { namedChildren } from '../plan/siblings.js';
import type { SiblingsWant, Slice } from '../plan/slice.js';
import { anyOf } from '../store/driver.js';
import type { HistoryMove, HistoryPlace } from '../store/entry.js';
import { chunks, firstPassing, getOrAdd } from '../store/lists.js';
import { PATH, type Place, SORT_KEY, subtreeOf, type Tree } from '../store/place.js';
import { RANGES_PER_QUERY } from '../store/reader.js';
import type { Store } from '../store/store.js';
import { sameValue, valueKey } from '../store/values.js';

// A plan knows most siblings by their positions alone, and some not at all. An entry names them by their ids.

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

  placeOf(seat: Seat | null): HistoryPlace | null {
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

// Works out the moves of an entry from what an operation did to the draft: it compares each list of children that the
// operation changed with that list as it was. No planner knows of this, so a new operation has its history already.

export const MOST_MOVES = 10_000;

const treeNow = (node: DraftNode): Tree => (node.parent ? treeNow(node.parent) : (node.stored as Place).tree);
const treeBefore = (node: DraftNode): Tree => node.stored?.tree ?? treeNow(node);

/** An interval that has not been read may be empty, so the siblings ahead of it are listed too. */
function seatAt(parent: DraftNode, siblings: readonly Child[], index: number): Seat {
  const ahead: Child[] = [];
  for (let at = index - 1; at >= 0 && (ahead.length === 0 || isUnread(ahead.at(-1))); at--)
    ahead.push(siblings[at] as Child);
  return { parentId: parent.id, ahead };
}

class Trace {
  /** By the key of a tree. */
  readonly traced = new Map<string, Traced>();
  /** The lists of children as they were. Each move that is listed is then made in them, as a replay would make it. */
  private readonly lists = new Map<DraftNode, Child[]>();
  /** The nodes that the operation has lifted or placed, each with the parent that it had. */
  private readonly handled = new Map<Child, DraftNode | undefined>();
  /** By `valueKey` of a new node's id, the child that was last listed under it. */
  private readonly lastChildren = new Map<string, { id: unknown }>();

  constructor(private readonly draft: Draft) {}

  readonly willChange = (parent: DraftNode, node?: DraftNode): void => {
    getOrAdd(this.lists, parent, () => [...this.draft.childrenOf(parent)]);
    if (node && !this.handled.has(node)) this.handled.set(node, node.parent);
  };

  private of({ key }: Tree): Traced {
    return getOrAdd(this.traced, key, () => ({ moves: [], edited: [] }));
  }

  private add(tree: Tree, move: TracedMove): void {
    const traced = this.of(tree);
    if (traced.moves && traced.moves.push(move) > MOST_MOVES) traced.moves = null;
  }

  /** The removed subtrees, each with the place that it had before the operation. The first in a family comes last. */
  items(): Item[] {
    const items: Item[] = [];
    for (const [parent, siblings] of this.lists) {
      for (const [index, node] of parent.isGone ? [] : (siblings as DraftNode[]).entries())
        if (node.isRemoved && this.handled.get(node) === parent)
          items.push({ id: node.id, tree: treeBefore(node), from: seatAt(parent, siblings, index), to: null });
    }
    return items.reverse();
  }

  /** The most of the handled children that can count as unmoved. The others have kept their order in any case. */
  private staying(parent: DraftNode, now: readonly Child[]): Set<Child> {
    const kept = now.filter((child) => this.handled.get(child) === parent);
    if (kept.length === 0) return new Set();
    const spotsIn = (list: readonly Child[]) => {
      const spots = new Map<Child, { index: number; othersAhead: number }>();
      for (const [index, child] of list.entries())
        if (this.handled.has(child)) spots.set(child, { index, othersAhead: index - spots.size });
      return spots;
    };
    const [before, after] = [spotsIn(this.lists.get(parent) ?? []), spotsIn(now)];
    const unpassed = kept.filter((child) => before.get(child)?.othersAhead === after.get(child)?.othersAhead);
    return new Set(longestRising(unpassed.map((child) => before.get(child)?.index)).map((at) => unpassed[at] as Child));
  }

  private lift(node: DraftNode): Seat | null {
    const parent = this.handled.get(node);
    if (!parent) return null;
    const siblings = this.lists.get(parent) as Child[];
    const index = siblings.indexOf(node);
    siblings.splice(index, 1);
    return seatAt(parent, siblings, index);
  }

  private put(node: DraftNode, previous: Child | undefined): Seat {
    const parent = node.parent as DraftNode;
    const siblings = this.lists.get(parent) as Child[];
    const index = previous ? siblings.lastIndexOf(previous) + 1 : 0;
    siblings.splice(index, 0, node);
    return seatAt(parent, siblings, index);
  }

  /** Parents come first, so that no move puts a node under its own descendant. Returns those from other trees. */
  listPlaced(): DraftNode[] {
    const families = [...this.lists.keys()]
      .filter((parent) => !parent.isGone)
      .map((parent) => {
        const now = this.draft.childrenOf(parent);
        return { parent, now, staying: this.staying(parent, now), levels: parent.levels };
      });
    const arrivals: DraftNode[] = [];
    for (const { parent, now, staying } of families.sort((a, b) => a.levels - b.levels)) {
      const tree = treeNow(parent);
      for (let index = 0; index < now.length; index++) {
        const node = now[index] as DraftNode;
        if (!this.handled.has(node) || staying.has(node)) continue;
        const isArrival = treeBefore(node).key !== tree.key;
        if (isArrival) arrivals.push(node);
        for (const each of isArrival ? [tree, treeBefore(node)] : []) this.of(each).changesScope = true;
        if (this.of(tree).moves === null) continue;
        const from = isArrival ? null : this.lift(node);
        this.add(tree, { id: node.id, from, to: this.put(node, now[index - 1]) });
      }
    }
    return arrivals;
  }

  /** A subtree that is deleted, or goes to another tree, is listed by its top. */
  listRemoved(arrivals: readonly DraftNode[]): void {
    const leavers = new Set(arrivals);
    const hasLeft = (node?: DraftNode): boolean =>
      node !== undefined && (leavers.has(node) || hasLeft(node.origin?.parent));
    for (const [node, parent] of this.handled as Map<DraftNode, DraftNode | undefined>) {
      if (!parent || !(node.isRemoved || leavers.has(node)) || parent.isGone || hasLeft(parent)) continue;
      const tree = treeBefore(node);
      if (this.of(tree).moves !== null) this.add(tree, { id: node.id, from: this.lift(node), to: null });
    }
  }

  private append(tree: Tree, id: unknown, parentId: unknown): void {
    const previous = this.lastChildren.get(valueKey(parentId));
    this.lastChildren.set(valueKey(parentId), { id });
    this.add(tree, { id, from: null, to: { parentId, ahead: previous ? [previous] : [] } });
  }

  /** An insert of many rows lists only its tops in the draft. A row of a tree that is not built has no place at all. */
  listOtherRows({ writes }: Effect): void {
    const { layout, bareRows } = this.draft;
    const nested: { node: DraftNode; levels: number }[] = [];
    for (const write of writes) {
      const node = write.kind === 'insert' && write.node;
      if (node && !this.handled.has(node)) nested.push({ node, levels: node.levels });
      if (bareRows.size === 0 || write.kind === 'match nothing') continue;
      for (const row of 'rows' in write ? write.rows : [write.row])
        if (bareRows.has(valueKey(row._id))) this.of(layout.treeOf(row)).moves = null;
    }
    for (const { node } of nested.sort((a, b) => a.levels - b.levels))
      this.append(treeNow(node), node.id, node.parent?.id);
  }

  listEdited({ operation, writes }: Effect): void {
    const { layout } = this.draft;
    for (const write of layout.recordedFields.length > 0 ? writes : []) {
      const sent = write.as ?? operation;
      if (sent.kind !== 'update' || write.kind === 'insert' || !isRecorded(layout, sent.edit)) continue;
      for (const row of 'rows' in write ? write.rows : 'row' in write ? [write.row] : [])
        this.of(treeAfter(layout, sent.edit, row)).edited.push(row._id);
    }
  }

  /** To the tree that a subtree has come to, each of its nodes is new. */
  listDescendants(arrivals: readonly DraftNode[]): void {
    const { layout, slice } = this.draft;
    const treesById = new Map(arrivals.map((node) => [valueKey(node.id), treeNow(node)]));
    for (const some of chunks(arrivals, RANGES_PER_QUERY)) {
      const $match = anyOf(some.map((node) => layout.inSpan(subtreeOf(node.stored as Place))));
      const $limit = MOST_MOVES + 1;
      const $project = { parentId: { $last: `$${PATH}` } };
      const pipeline = [{ $match }, { $sort: { [SORT_KEY]: 1 } }, { $limit }, { $project }];
      const rows = slice.ask<{ _id: unknown; parentId: unknown }>(`carried ${valueKey(some[0]?.id)}`, { pipeline });
      if (rows.length === $limit) for (const node of some) this.of(treeNow(node)).moves = null;
      for (const { _id, parentId } of rows) {
        const tree = treesById.get(valueKey(parentId));
        if (!tree || treesById.has(valueKey(_id))) continue;
        treesById.set(valueKey(_id), tree);
        this.append(tree, _id, parentId);
      }
    }
  }
}

/** Runs an operation's planner, and gives the effect its `trace` for a history, and its items for a trash. */
export function traceMoves({ history, usesTrash }: Store, draft: Draft, effect: Effect, plan: () => void): void {
  const { kind, forGood } = effect.operation;
  const toTrash = usesTrash && !forGood && ['delete', 'clear', 'arrange', 'undo'].includes(kind);
  const trace = history || toTrash ? new Trace(draft) : undefined;
  draft.willChange = trace?.willChange;
  plan();
  if (!trace) return;
  // A whole tree is deleted without a look at its nodes, but its entry and its items name the roots.
  for (const { tree, span, ids } of effect.removals)
    if (!span && !ids) for (const root of namedChildren(draft, draft.top(tree))) draft.remove(root);
  // A plan that lacks something has guessed, and will be made again.
  if (draft.slice.wants.size > 0) return;
  if (toTrash) effect.trashed = [...(effect.trashed ?? []), ...trace.items()];
  if (!history) return;
  const arrivals = trace.listPlaced();
  trace.listRemoved(arrivals);
  trace.listOtherRows(effect);
  trace.listDescendants(arrivals);
  trace.listEdited(effect);
  effect.trace = trace.traced;
}
