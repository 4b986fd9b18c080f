/** A node that query middleware hides does not exist for the caller. This is what that means for a change. */
import { locate, notFound, type Role, TreeError } from '../../errors.js';
import { anyOf } from '../store/driver.js';
import { chunks } from '../store/lists.js';
import { PATH, type Place, parentOf, SORT_KEY, subtreeOf } from '../store/place.js';
import { RANGES_PER_QUERY } from '../store/reader.js';
import { valueKey } from '../store/values.js';
import type { Draft } from './draft.js';
import type { DraftNode } from './draft-node.js';
import type { Effect, Hiding, Target } from './operations.js';

export interface Named {
  readonly id: unknown;
  readonly role: Role;
  /** The index of the inserted row that names it. */
  readonly index?: number;
}

/** The last place is the same whoever counts. */
export function countsSiblings(target: Target | undefined): boolean {
  if (target?.kind === 'index') return target.index !== -1;
  return target?.kind === 'sorted' || target?.kind === 'up' || target?.kind === 'down';
}

/** A hidden node is refused as one that is not stored would be. */
export function assertVisible(draft: Draft, hiding: Hiding, named: readonly Named[], effect: Effect): void {
  const { operation } = effect;
  for (const { id, role, index = 0 } of named) {
    if (hiding.trusted.has(valueKey(id))) continue;
    // Only the server can test the conditions, so a node that an earlier operation inserts must be stored first.
    if (draft.bareRows.has(valueKey(id)) || (draft.find(id) && !draft.find(id)?.stored)) effect.needsOwnBatch = true;
    if (effect.needsOwnBatch || !draft.slice.row(id) || !draft.slice.isHidden(hiding, id)) continue;
    const where = operation.kind === 'insert' && operation.describe?.(index);
    throw where ? locate(notFound(role, id), where) : notFound(role, id);
  }
}

export function hasHiddenDescendant(id: unknown): TreeError {
  const message = `Node ${id} has descendants that query middleware hides. Pass withHidden: true to delete those too.`;
  return new TreeError('TREE_HAS_CHILDREN', message, [id]);
}

/** Refuses a cascade from these nodes if it would take a hidden one that is not itself among them. */
export function assertNoneHiddenBelow(draft: Draft, hiding: Hiding, nodes: readonly DraftNode[], effect: Effect): void {
  const parents = nodes.filter((node) => node.childCount !== 0);
  // The query shows the tree as it is stored, without what earlier operations of the batch have done.
  if (parents.length > 0 && draft.version > 0) effect.needsOwnBatch = true;
  if (effect.needsOwnBatch) return;

  const named = new Set(nodes.map(({ id }) => valueKey(id)));
  for (const some of chunks(parents, RANGES_PER_QUERY)) {
    const subtrees = anyOf(some.map((node) => draft.layout.inSpan(subtreeOf(node.stored as Place))));
    const $match = { $and: [subtrees], $nor: [hiding.conditions] };
    const pipeline = [{ $match }, { $limit: named.size + 1 }, { $project: { path: `$${PATH}` } }];
    const name = `hidden below ${valueKey(some[0]?.id)} ${hiding.key}`;
    const rows = draft.slice.ask<{ _id: unknown; path: unknown[] }>(name, { pipeline });
    const hidden = rows.find(({ _id }) => !named.has(valueKey(_id)));
    if (hidden) throw hasHiddenDescendant(hidden.path.findLast((id) => named.has(valueKey(id))));
  }
}

/**
 * The visible children of a parent on both sides of an index, which counts from the end if it is negative. The nodes
 * that are being placed do not count.
 */
export function visibleAround(draft: Draft, hiding: Hiding, parent: DraftNode, index: number, placed: unknown[]) {
  const count = index < 0 ? -index - 1 : index;
  const others = { ...draft.layout.childrenOf(parent.stored as Place), _id: { $nin: placed } };
  const options = { sort: { [SORT_KEY]: index < 0 ? -1 : 1 }, skip: Math.max(0, count - 1), limit: 2 } as const;
  const rows = draft.slice.ask(`visible siblings ${index}`, {
    filter: { ...others, $and: [hiding.conditions] },
    options,
  });
  const [near, far] = count === 0 ? [undefined, rows[0]] : rows;
  const [before, after] = (index < 0 ? [far, near] : [near, far]).map((row) => row && draft.find(row._id));
  return { before, after, isBeyondEnd: count > 0 && !near };
}

/** The nearest visible sibling of a stored node in one direction. */
export function visibleNeighbour(draft: Draft, hiding: Hiding, node: DraftNode, direction: 1 | -1) {
  const place = node.stored as Place;
  const beyond = { [SORT_KEY]: { [direction === 1 ? '$gt' : '$lt']: place.sortKey } };
  const filter = { ...draft.layout.childrenOf(parentOf(place)), ...beyond, $and: [hiding.conditions] };
  const [row] = draft.slice.ask('visible neighbour', {
    filter,
    options: { sort: { [SORT_KEY]: direction }, limit: 1 },
  });
  return row && draft.find(row._id);
}
