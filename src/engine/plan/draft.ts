/** The slice as a tree in memory, which operations change one after another. */

import { damaged, notBuilt, notFound, type Role } from '../../errors.js';
import { lastPosition, spacingAt } from '../../keys/sort-key.js';
import type { Operators } from '../store/driver.js';
import type { Layout } from '../store/layout.js';
import { firstPassing, getOrAdd } from '../store/lists.js';
import { assertWithinLimits, childOf, idAt, type Place, parentOf, type Row, type Tree, topOf } from '../store/place.js';
import { valueKey } from '../store/values.js';
import { type Child, DraftNode } from './draft-node.js';
import type { Effect } from './operations.js';
import { assignPositions } from './positions.js';
import type { Slice } from './slice.js';

export interface PlanSettings {
  readonly layout: Layout;
  readonly maxDepth: number;
  /** Whether new positions leave room between siblings. */
  readonly gaps?: boolean;
  /** Whether the server takes back the writes of a change that fails. Under a lease the plugin has to. */
  readonly canAbort: boolean;
  /** Whether a change that the server refuses can be tried with fewer operations. In the caller's transaction it cannot. */
  readonly canRetry: boolean;
  /** The stamp of the tree's last change, where that is known. */
  readonly previousStamp?: number;
  /** The update that marks a node as edited, if the schema keeps an update time or checks versions. */
  readonly touch?: Operators;
  readonly reportsNestings: boolean;
  readonly reportsMoves: boolean;
  /** The application is asked ahead of the write, and may look at the tree then. */
  readonly asksFirst: boolean;
  /** With a history or a trash, runs each operation's planner and notes what it has moved and removed. */
  readonly trace?: (draft: Draft, effect: Effect, plan: () => void) => void;
}

const byPosition = (a: { position: bigint }, b: { position: bigint }) => (a.position < b.position ? -1 : 1);

export class Draft {
  readonly layout: Layout;
  /** The parents whose lists of children have been worked on. */
  readonly opened = new Set<DraftNode>();
  /** In trees that are not built, the rows that operations have written. */
  readonly bareRows = new Map<string, Row>();
  /** With `canNest`, by `valueKey` of the id, the rows whose fields earlier operations have written. */
  readonly edited = new Set<string>();
  /** Rises with every change. */
  version = 0;
  /** The most levels by which a stored node has at any time been deeper than it is stored. */
  deepening = 0;
  /** How many times siblings have had to make room. */
  shifts = 0;
  /** Is told before a parent's list of children changes, and of the node that leaves or joins it. */
  willChange: ((parent: DraftNode, node?: DraftNode) => void) | undefined;
  private readonly nodes = new Map<string, DraftNode>();
  private readonly tops = new Map<string, DraftNode>();
  private movedAt = 0;

  constructor(
    readonly slice: Slice,
    readonly settings: PlanSettings,
  ) {
    this.layout = settings.layout;
    for (const row of slice.rows.values()) if (row && this.layout.isPlaced(row)) this.stored(this.layout.nodeOf(row));
  }

  private stored(place: Place): DraftNode {
    if (place.ids.length === 0) return this.top(place.tree);
    const key = valueKey(idAt(place));
    const known = this.nodes.get(key);
    if (known) return known;
    const { tree, ids, sortKey } = place;
    const node = new DraftNode(idAt(place), this.slice.rows.get(key) ?? undefined, { tree, ids, sortKey });
    const [parent, position] = [this.stored(parentOf(place)), lastPosition(sortKey)];
    node.parent = parent;
    node.position = position;
    node.origin = { parent, position, rank: 0 };
    parent.children ??= [];
    parent.children.push(node);
    this.nodes.set(key, node);
    return node;
  }

  /** Takes in more stored rows, parents first, before any list of children is opened. */
  admit(rows: readonly Row[]): DraftNode[] {
    this.slice.add(rows);
    return rows.map((row) => this.stored(this.layout.nodeOf(row)));
  }

  top(tree: Tree): DraftNode {
    return getOrAdd(this.tops, tree.key, () => new DraftNode(null, undefined, topOf(tree)));
  }

  find(id: unknown): DraftNode | undefined {
    return this.nodes.get(valueKey(id));
  }

  node(id: unknown, role: Role): DraftNode {
    const node = this.find(id);
    if (node && !node.isGone && (node.row || this.slice.row(id))) return node;
    throw !node && this.slice.row(id) ? notBuilt([id]) : notFound(role, id);
  }

  requireBuilt(tree: Tree): void {
    const stray = this.slice.strayIn(tree);
    if (stray) throw notBuilt([stray._id]);
  }

  /** A parent's row for `canNest`, which is null at root level. */
  parentRow(parent: DraftNode): Row | null {
    return parent.id === null ? null : (parent.row ?? this.slice.row(parent.id) ?? { _id: parent.id });
  }

  /** Where a node is now. */
  placeOf(node: DraftNode): Place {
    if (!node.parent) return node.stored as Place;
    if (node.cached?.asOf === this.movedAt) return node.cached.place;
    const place = childOf(this.placeOf(node.parent), node.id, node.position);
    // Most nodes of a large insert are leaves, whose places would fill the heap.
    if (node.childCount !== 0) node.cached = { place, asOf: this.movedAt };
    return place;
  }

  /** A parent's children as they are now, in order. */
  childrenOf(parent: DraftNode): Child[] {
    if (!this.opened.has(parent)) this.open(parent);
    if (parent.hasLeavers) parent.children = parent.children?.filter((child) => child.parent === parent);
    parent.hasLeavers = false;
    return parent.children as Child[];
  }

  /** Lists the named children, those whose positions have been read, and between them the intervals that have not. */
  private open(parent: DraftNode): void {
    const children = parent.children ?? [];
    if (parent.lacksKey || children.some(({ position }) => position === 0n)) throw damaged([parent.id]);
    this.opened.add(parent);
    parent.children = children;
    if (!parent.stored || (parent.storedChildCount === 0 && children.length === 0)) return;
    const { read, positions } = this.slice.familyOf(parent.stored);
    const named = new Set(children.map((child) => child.position));
    const addUnnamed = (first: bigint, last: bigint | undefined, isRead: boolean) => {
      const origin = { parent, position: first, rank: 0 };
      children.push({ parent, position: first, origin, interval: { first, last }, isRead });
    };
    for (const position of positions) if (!named.has(position)) addUnnamed(position, position, true);
    const known = [...read, ...[...named].map((first) => ({ first, last: first }))];
    let next: bigint | undefined = 1n;
    for (const { first, last } of known.sort((a, b) => (a.first < b.first ? -1 : 1))) {
      if (next === undefined) break;
      if (first > next) addUnnamed(next, first - 1n, false);
      if (last === undefined || last >= next) next = last === undefined ? undefined : last + 1n;
    }
    if (next !== undefined) addUnnamed(next, undefined, false);
    for (const [rank, { origin }] of children.sort(byPosition).entries()) if (origin) origin.rank = rank;
  }

  /** How far apart new children of this parent go. */
  spacingUnder(parent: DraftNode): bigint {
    return this.settings.gaps ? BigInt(spacingAt(parent.levels, true)) : 1n;
  }

  /** The index of the first child at or after a position. */
  indexAt(children: readonly Child[], position: bigint): number {
    return firstPassing(children, (child) => child.position >= position);
  }

  create(row: Row): DraftNode {
    const node = new DraftNode(row._id, row);
    this.nodes.set(valueKey(row._id), node);
    return node;
  }

  detach(node: DraftNode): void {
    const { parent } = node;
    if (!parent) return;
    if (!this.opened.has(parent)) this.open(parent);
    this.willChange?.(parent, node);
    parent.hasLeavers = true;
    parent.childCountChange--;
    node.parent = undefined;
    this.movedAt = ++this.version;
  }

  attach(node: DraftNode, parent: DraftNode, position: bigint): void {
    // Callers rule out a cycle by the parent ids, with which the stored paths may disagree.
    if (node.stored && parent.isWithin(node)) throw damaged([node.id, parent.id]);
    this.willChange?.(parent, node);
    const children = this.childrenOf(parent);
    children.splice(this.indexAt(children, position), 0, node);
    parent.childCountChange++;
    node.parent = parent;
    node.position = position;
    this.version++;
  }

  remove(node: DraftNode): void {
    this.detach(node);
    node.isRemoved = true;
  }

  shift(children: readonly Child[], offset: bigint): void {
    for (const child of children) child.position += offset;
    this.movedAt = ++this.version;
  }

  /** Makes exactly these nodes the parent's children, in this order, rekeying as few as possible. */
  setChildren(parent: DraftNode, children: readonly DraftNode[]): void {
    const current = children.map((child) => (child.parent === parent ? child.position : undefined));
    const positions = assignPositions(current, this.spacingUnder(parent));
    this.willChange?.(parent);
    for (const child of children) this.detach(child);
    this.childrenOf(parent).length = 0;
    for (const [index, child] of children.entries()) this.attach(child, parent, positions[index] as bigint);
  }

  /** Checks a moved node and its named descendants. The others are checked on the server, with `deepening`. */
  assertWithinLimits(node: DraftNode): void {
    const [place, storedLevels = 0] = [this.placeOf(node), node.stored?.ids.length];
    // A node that was stored under a higher limit may still move sideways.
    assertWithinLimits(place, Math.max(this.settings.maxDepth, storedLevels));
    if (node.storedChildCount !== 0) this.deepening = Math.max(this.deepening, place.ids.length - storedLevels);
    for (const child of node.children ?? [])
      if (child instanceof DraftNode && child.parent === node) this.assertWithinLimits(child);
  }
}
