/** Keeps a nested copy of a tree in step with its history. */

import type { HistoryMove } from '../engine/store/entry.js';
import { invalidOption } from '../errors.js';
import { checkOptions, isString } from '../mongoose/arguments.js';

export interface AppliedMoves<Node> {
  /** The copy after the moves. If it is stale, these are the roots that were given. */
  roots: Node[];
  /** The new nodes in `roots`, which have only `_id` and their children until you fill them in. */
  added: Node[];
  /** The copy lacks something that the moves need, and has to be loaded again. */
  isStale: boolean;
}

type Plain = Record<string, unknown>;

/** Where a node is in the copy. It stays the same while the node is replaced by copies of itself. */
interface Slot {
  node: Plain;
  parent: Slot | undefined;
}

/** The same for an id and for what JSON has made of it. */
function keyOf(id: unknown): string {
  const json = typeof id === 'string' ? id : (Object(id).toJSON?.() ?? id);
  return typeof json === 'object' ? JSON.stringify(json) : `${json}`;
}

class Copy {
  readonly top: Slot;
  private readonly slots = new Map<string, Slot>();
  /** The nodes that the current call has made, and so may change. */
  private own = new Set<Plain>();
  private isFresh = false;

  constructor(
    roots: readonly unknown[],
    readonly field: string,
  ) {
    this.top = { node: { [field]: roots }, parent: undefined };
  }

  childrenOf({ node }: Slot): Plain[] {
    return (node[this.field] ?? []) as Plain[];
  }

  /** Starts a call. Since the last, the caller may have added nodes in place, such as those of a folder that was opened. */
  begin(): void {
    [this.own, this.isFresh] = [new Set(), false];
  }

  index(): void {
    this.slots.clear();
    const waiting = [this.top];
    for (let parent = waiting.pop(); parent; parent = waiting.pop()) {
      for (const node of this.childrenOf(parent)) {
        const key = keyOf(node?._id);
        if (node?._id == null || this.slots.has(key))
          throw invalidOption(
            'applyMoves() needs an _id of its own in each node. Pass nested nodes as getTree() returns them.',
          );
        waiting.push(this.slots.set(key, { node, parent }).get(key) as Slot);
      }
    }
    this.isFresh = true;
  }

  /** A node is looked for once more in the whole copy only if it is `needed`, as that of a new node is never there. */
  find(id: unknown, isNeeded = true): Slot | undefined {
    const slot = id === null ? this.top : this.slots.get(keyOf(id));
    let above = slot;
    while (above?.parent && (this.isFresh || this.childrenOf(above.parent).includes(above.node))) above = above.parent;
    if (above === this.top) return slot;
    if (this.isFresh || !isNeeded) return undefined;
    this.index();
    return this.find(id);
  }

  /** The children of a node, as a list that may be changed. The node and all above it are copied first. */
  private open(slot: Slot): Plain[] {
    if (!this.own.has(slot.node)) {
      const node = { ...slot.node, [this.field]: [...this.childrenOf(slot)] };
      const siblings = slot.parent && this.open(slot.parent);
      siblings?.splice(siblings.indexOf(slot.node), 1, node);
      slot.node = node;
      this.own.add(node);
    }
    return this.childrenOf(slot);
  }

  lift(slot: Slot): void {
    const siblings = this.open(slot.parent as Slot);
    siblings.splice(siblings.indexOf(slot.node), 1);
    slot.parent = undefined;
  }

  put(slot: Slot, parent: Slot, after: Slot | undefined): void {
    const siblings = this.open(parent);
    siblings.splice(after ? siblings.lastIndexOf(after.node) + 1 : 0, 0, slot.node);
    slot.parent = parent;
  }

  create(id: unknown): Slot {
    const slot = { node: { _id: id, [this.field]: [] }, parent: undefined };
    this.slots.set(keyOf(id), slot);
    this.own.add(slot.node);
    return slot;
  }

  /** Returns false if the copy lacks something. A node whose new parent is not in the copy leaves it. */
  apply({ id, from, to }: HistoryMove, added: unknown[]): boolean {
    const wasIndexed = this.isFresh;
    const [parent, after] = [to?.parentId, to?.afterId ?? undefined].map((each) =>
      each === undefined ? undefined : this.find(each),
    );
    const known = this.find(id, from !== null);
    // Slots that were found ahead of a new index are out of date.
    if (this.isFresh !== wasIndexed) return this.apply({ id, from, to }, added);
    if (parent && ((from && !known) || (to?.afterId != null && (after?.parent !== parent || after === known))))
      return false;
    for (let above = parent; above; above = above.parent) if (above === known) return false;
    if (known) this.lift(known);
    if (parent && !known) added.push(id);
    if (parent) this.put(known ?? this.create(id), parent, after);
    return true;
  }
}

/** By the roots that a call has returned, where their nodes are. That spares the next call a walk of the whole copy. */
const copies = new WeakMap<object, Copy>();

/**
 * Applies the `moves` of an entry to nested plain nodes, whose ids may have been through JSON. It changes nothing in place,
 * and shares the branches that stay as they are. Throws `TREE_INVALID_OPTION`. No query.
 */
export function applyMoves<Node extends object>(
  roots: readonly Node[],
  moves: readonly HistoryMove[] | null,
  options?: { childrenField?: string },
): AppliedMoves<Node> {
  const { childrenField = 'children' } = checkOptions('applyMoves()', options, { childrenField: isString });
  if (!Array.isArray(roots) || !(moves === null || Array.isArray(moves)))
    throw invalidOption('applyMoves() takes an array of nested nodes, and the moves of an entry.');
  const unchanged = { roots: roots as Node[], added: [] };
  if (!moves?.length) return { ...unchanged, isStale: moves === null };

  const known = copies.get(roots);
  const copy = known?.field === childrenField ? known : new Copy(roots, childrenField);
  copies.delete(roots);
  copy.begin();
  if (copy !== known) copy.index();
  const ids: unknown[] = [];
  if (!moves.every((move) => copy.apply(move, ids))) return { ...unchanged, isStale: true };
  const result = copy.childrenOf(copy.top);
  copies.set(result, copy);
  const added = new Set(ids.flatMap((id) => copy.find(id, false)?.node ?? []));
  return { roots: result as Node[], added: [...added] as Node[], isStale: false };
}
