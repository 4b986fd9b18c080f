/** Turns what a caller asked for into a parent and a position. */
import { cycle, invalidOption, scopeMismatch, TreeError } from '../errors.js';
import { keysAt } from '../keys/keys.js';
import { lastPosition, sortKeyAt } from '../keys/sort-key.js';
import type { Draft } from '../plan/draft.js';
import { contains, idAt, type Node, type Place, parentOf, SORT_KEY, topOf } from '../store/place.js';
import type { Reader } from '../store/reader.js';
import { type Sort, sameValue } from '../store/values.js';
import { Siblings, type Slot, type Subject } from './siblings.js';

/** An undefined `parentId` means the parent that the node has; for a key, that no parent was set. */
export type Target =
  | { kind: 'key'; positions: readonly bigint[]; parentId: unknown }
  | { kind: 'index'; index: number; parentId: unknown }
  | { kind: 'sorted'; sort: Sort; parentId: unknown }
  | { kind: 'before' | 'after'; id: unknown }
  | { kind: 'up' | 'down' };

/** Loads a parent, which must exist, be in the subject's tree, and lie outside the subject's subtree. */
export async function findParent(reader: Reader, subject: Subject, parentId: unknown): Promise<Place | Node> {
  if (parentId === null) return topOf(subject.tree);
  if (sameValue(parentId, subject.row._id)) throw cycle(parentId, parentId);
  return checked(subject, await reader.node(parentId, 'parent'));
}

function checked<P extends Place>({ row, tree, node }: Subject, parent: P): P {
  if (parent.tree.key !== tree.key) throw scopeMismatch(row._id, idAt(parent));
  if (node && contains(node, parent)) throw cycle(node.id, idAt(parent));
  return parent;
}

/** Undefined means that the node is already there. */
export async function findSlot(
  reader: Reader,
  draft: Draft,
  subject: Subject,
  target: Target,
): Promise<Slot | undefined> {
  const among = async (parentId: unknown) => {
    const id = parentId === undefined ? reader.store.layout.parentIdOf(subject.row) : parentId;
    return new Siblings(reader, draft, subject, await findParent(reader, subject, id));
  };
  switch (target.kind) {
    case 'key': {
      const parent = await parentAtKey(reader, subject, target.positions, target.parentId);
      return new Siblings(reader, draft, subject, parent).exactly(target.positions.at(-1) as bigint);
    }
    case 'index':
      return (await among(target.parentId)).atIndex(target.index);
    case 'sorted': {
      const siblings = await among(target.parentId);
      return siblings.atIndex(await siblings.rankBy(target.sort));
    }
    case 'before':
    case 'after': {
      if (subject.node && sameValue(target.id, subject.node.id)) return undefined;
      const neighbour = await reader.node(target.id, 'target');
      if (neighbour.tree.key !== subject.tree.key) throw scopeMismatch(subject.row._id, neighbour.id);
      return (await among(idAt(parentOf(neighbour)))).beside(target.kind, lastPosition(neighbour.sortKey));
    }
    default:
      if (!subject.node) throw invalidOption('An unsaved node has no neighbour to swap with. Save it first.');
      return (await among(idAt(parentOf(subject.node)))).swap(subject.node, target.kind === 'up' ? -1 : 1);
  }
}

async function parentAtKey(reader: Reader, subject: Subject, positions: readonly bigint[], givenId: unknown) {
  const { nv, dv } = keysAt(positions);
  const { layout } = reader.store;
  const atKey = { ...layout.inTree(subject.tree), [SORT_KEY]: sortKeyAt(positions.slice(0, -1)) };
  const [parent] = positions.length === 1 ? [topOf(subject.tree)] : await reader.nodes(atKey, { limit: 1 });
  if (givenId !== undefined && !(parent && sameValue(givenId, idAt(parent)))) {
    await findParent(reader, subject, givenId);
    throw new TreeError(
      'TREE_INVALID_KEY',
      `The key ${nv}/${dv} is not a place ${givenId === null ? 'at root level' : `under ${givenId}`}, where the parent puts node ${subject.row._id}. Set the key or the parent, or make them agree.`,
      [subject.row._id, givenId],
    );
  }
  if (parent) return checked(subject, parent);
  throw new TreeError(
    'TREE_NODE_NOT_FOUND',
    `No node has the parent key of ${nv}/${dv}. Choose a key under an existing node.`,
    [subject.row._id],
  );
}
