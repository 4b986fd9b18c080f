/** Puts a node where its caller asked. */

import { cycle, invalidOption, scopeMismatch, TreeError } from '../../errors.js';
import { keysAt } from '../../keys/keys.js';
import { sortKeyAt } from '../../keys/sort-key.js';
import type { Filter } from '../store/driver.js';
import { type Place, type Row, SORT_KEY, type Tree } from '../store/place.js';
import { getPath, type Sort, sameValue, valueKey } from '../store/values.js';
import type { Draft } from './draft.js';
import type { Child, DraftNode } from './draft-node.js';
import { visibleAround, visibleNeighbour } from './hidden.js';
import { touchReparented } from './implied.js';
import type { Effect, Hiding, MoveOperation, Spot, Target } from './operations.js';
import { neighbourOf, Siblings, spotsOf } from './siblings.js';

/** The node to be placed: what it will hold, which tree it will be in, and where it is now unless it is new. */
export interface Subject {
  readonly row: Row;
  readonly tree: Tree;
  readonly node?: DraftNode;
  /** Stored nodes that go right behind it. */
  readonly followers?: readonly DraftNode[];
}

export const lastUnder = (parentId: unknown): Target => ({ kind: 'index', index: -1, parentId });

/** Returns the node. If it is there already, it keeps its parent and its position. */
export function place(draft: Draft, subject: Subject, target: Target, hiding?: Hiding | null): DraftNode {
  const { row, tree, followers = [] } = subject;
  const under = (parentId: unknown) =>
    findParent(draft, subject, parentId === undefined ? draft.layout.parentIdOf(row) : parentId);
  const put = (parent: DraftNode, choose: (siblings: Siblings) => bigint) => {
    const siblings = new Siblings(draft, parent, subject.node, followers);
    const position = choose(siblings);
    const node = subject.node ?? draft.create(row);
    for (const [offset, each] of [node, ...followers].entries())
      draft.attach(each, parent, position + BigInt(offset) * siblings.step);
    return node;
  };

  const atIndex = (parent: DraftNode, index: number) => {
    if (!hiding || index === -1) return put(parent, (siblings) => siblings.atIndex(index));
    const { node } = subject;
    const placed = [row._id, ...followers.map(({ id }) => id)];
    const { before, after, isBeyondEnd } = visibleAround(draft, hiding, parent, index, placed);
    const isBetween = node && (before?.position ?? 0n) < node.position && (!after || node.position < after.position);
    if (isBetween && node.parent === parent && followers.length === 0 && !isBeyondEnd) return node;
    const [side, neighbour, end] = index < 0 ? (['after', before, 0] as const) : (['before', after, -1] as const);
    return put(parent, (siblings) => (neighbour ? siblings.beside(side, neighbour) : siblings.atIndex(end)));
  };

  switch (target.kind) {
    case 'index': {
      // Counted from the end, the followers lie behind the node too.
      const index = target.index < 0 ? Math.min(-1, target.index + followers.length) : target.index;
      return atIndex(under(target.parentId), index);
    }
    case 'key':
      return put(parentAtKey(draft, subject, target, hiding), (siblings) =>
        siblings.exactly(target.positions.at(-1) as bigint),
      );
    case 'sorted': {
      const parent = under(target.parentId);
      const rank = rankAmong(draft, parent, subject, target.sort, hiding?.conditions);
      return atIndex(parent, rank);
    }
    case 'before':
    case 'after': {
      const neighbour = draft.node(target.id, 'target');
      if (target.under !== undefined && !sameValue(neighbour.parent?.id, target.under)) throw hasLeft(target);
      if (neighbour === subject.node && followers.length === 0) return neighbour;
      if (draft.placeOf(neighbour).tree.key !== tree.key) throw scopeMismatch(row._id, neighbour.id);
      const parent = checked(draft, subject, neighbour.parent as DraftNode);
      return put(parent, (siblings) => siblings.beside(target.kind, neighbour));
    }
    default: {
      if (!subject.node) throw invalidOption('An unsaved node has no neighbour to swap with. Save it first.');
      const parent = checked(draft, subject, subject.node.parent as DraftNode);
      const direction = target.kind === 'up' ? -1 : 1;
      const visible = hiding && visibleNeighbour(draft, hiding, subject.node, direction);
      if (hiding && !visible) return subject.node;
      if (visible && visible !== neighbourOf(draft, subject.node, direction))
        return put(parent, (siblings) => siblings.beside(direction === 1 ? 'after' : 'before', visible));
      return put(parent, (siblings) => siblings.swap(direction));
    }
  }
}

function hasLeft({ id, under }: { id: unknown; under?: unknown }): TreeError {
  const where = under === null ? 'a root' : `a child of ${under}`;
  const message = `Node ${id} is not ${where}, or no longer. Load the tree again, and choose the place anew.`;
  return new TreeError('TREE_CONFLICT', message, [id, under]);
}

/** Notes for `canNest`, if there is one, that a node has come under the parent that it has now. */
export function reportNesting(draft: Draft, effect: Effect, node: DraftNode, child = node.row as Row): void {
  if (draft.settings.reportsNestings)
    effect.nestings.push({ parent: draft.parentRow(node.parent as DraftNode), child });
}

export function findParent(draft: Draft, subject: Subject, parentId: unknown): DraftNode {
  if (parentId === null) return draft.top(subject.tree);
  if (sameValue(parentId, subject.row._id)) throw cycle(parentId, parentId);
  return checked(draft, subject, draft.node(parentId, 'parent'));
}

/** A parent must be in the subject's tree, and lie outside the subject's subtree. */
function checked(draft: Draft, { row, tree, node, followers = [] }: Subject, parent: DraftNode): DraftNode {
  if (draft.placeOf(parent).tree.key !== tree.key) throw scopeMismatch(row._id, parent.id);
  for (const each of node ? [node, ...followers] : []) if (parent.isWithin(each)) throw cycle(each.id, parent.id);
  return parent;
}

function parentAtKey(
  draft: Draft,
  subject: Subject,
  { positions, parentId }: Target & { kind: 'key' },
  hiding?: Hiding | null,
): DraftNode {
  const { row, tree } = subject;
  const filter = { ...draft.layout.inTree(tree), [SORT_KEY]: sortKeyAt(positions.slice(0, -1)) };
  const [found] = positions.length > 1 ? draft.slice.ask('parent at key', { filter, options: { limit: 1 } }) : [];
  const isKnown = found && (sameValue(found._id, subject.node?.parent?.id) || hiding?.trusted.has(valueKey(found._id)));
  const visible = found && hiding && !isKnown && draft.slice.isHidden(hiding, found._id) ? undefined : found;
  const parent = positions.length > 1 ? visible && draft.node(visible._id, 'parent') : draft.top(tree);
  const { nv, dv } = keysAt(positions);
  if (parentId !== undefined && !(parent && sameValue(parentId, parent.id))) {
    findParent(draft, subject, parentId);
    throw new TreeError(
      'TREE_INVALID_KEY',
      `The key ${nv}/${dv} is not a place ${parentId === null ? 'at root level' : `under ${parentId}`}, where the parent puts node ${row._id}. Set the key or the parent, or make them agree.`,
      [row._id, parentId],
    );
  }
  if (parent) return checked(draft, subject, parent);
  const message = `No node has the parent key of ${nv}/${dv}. Choose a key under an existing node.`;
  throw new TreeError('TREE_NODE_NOT_FOUND', message, [row._id]);
}

/** The subject's index if all were sorted. The server sorts, as only it knows the order of types and collations. */
function rankAmong(draft: Draft, parent: DraftNode, { row, node }: Subject, sort: Sort, visible: Filter = {}): number {
  const columns = (value: (field: string) => unknown) =>
    Object.fromEntries(Object.keys(sort).map((field, i) => [`c${i}`, value(field)]));
  const ownKey = node?.parent === parent ? node.stored?.sortKey : undefined;
  // An empty object sorts after every sort key, which puts a newcomer behind its equals.
  const self = { ...columns((field) => getPath(row, field) ?? null), key: ownKey ?? {}, isSelf: true };
  const pipeline = [
    { $match: { ...draft.layout.childrenOf(parent.stored as Place), [SORT_KEY]: { $gt: '', $ne: ownKey ?? '' } } },
    { $match: visible },
    { $group: { _id: null, all: { $push: { ...columns((field) => `$${field}`), key: `$${SORT_KEY}` } } } },
    { $project: { all: { $concatArrays: ['$all', { $literal: [self] }] } } },
    { $unwind: '$all' },
    { $replaceWith: '$all' },
    { $sort: { ...columns((field) => sort[field]), key: 1 } },
    { $group: { _id: null, flags: { $push: { $ifNull: ['$isSelf', false] } } } },
    { $project: { rank: { $indexOfArray: ['$flags', true] } } },
  ];
  return draft.slice.ask<{ rank: number }>('rank', { pipeline })[0]?.rank ?? 0;
}

// Moves several nodes as one block.

export function planMove(draft: Draft, { ids, target, likelyTree: tree }: MoveOperation, effect: Effect): void {
  draft.requireBuilt(tree);
  const listed = new Set(ids.map((id) => draft.node(id, 'node')));
  for (const node of listed) if (node.stored?.tree.key !== tree.key) throw scopeMismatch(node.id, ids[0]);
  const block = [...listed].filter((node) => !node.isBelowAny(listed));
  const [first, ...followers] = block as [DraftNode, ...DraftNode[]];
  effect.rows = [...listed].map((node) => node.row as Row);
  effect.movedCount = block.length;

  const subject = { node: first, followers, row: first.row as Row, tree };
  const before = draft.settings.reportsMoves ? spotsOf(draft, block) : undefined;
  place(draft, subject, target, effect.operation.hiding);
  reportPlaced(draft, block, before, effect);
  touchReparented(draft, block, effect);
}

/** Checks nodes that have been placed, and tells the application of them. `before` is where they were, if it listens. */
export function reportPlaced(
  draft: Draft,
  nodes: readonly DraftNode[],
  before: Map<Child, Spot> | undefined,
  effect: Effect,
): void {
  const after = before && spotsOf(draft, nodes);
  for (const node of nodes) {
    draft.assertWithinLimits(node);
    const [row, { isReparented }] = [node.row as Row, node];
    if (isReparented) reportNesting(draft, effect, node);
    const [from = null, to] = [before?.get(node), after?.get(node) as Spot];
    if (after && (isReparented || from?.index !== to.index)) effect.moves.push({ row, node, from, to });
  }
}
