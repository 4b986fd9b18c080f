/** The application's say in a change: `canNest`, `beforeMove`, `afterMove` and the middleware of deleted nodes. */
import { TreeError } from '../errors.js';
import { lastPosition } from '../keys/sort-key.js';
import { idAt, type Node, type Place, parentOf } from '../store/place.js';
import type { Reader } from '../store/reader.js';
import type { Session } from '../store/store.js';
import type { Row } from '../store/values.js';

export interface Spot<Id = unknown> {
  /** The parent's id, or null at root level. */
  parentId: Id | null;
  /** The number of siblings before the node. */
  index: number;
}

export interface Move {
  readonly row: Row;
  readonly from: Spot | null;
  readonly to: Spot | null;
}

/** What happens to one node, as far as the rules care. */
export interface Transition {
  /** Set when the node gets a new parent, which is null at root level. */
  readonly nesting?: { parent: Row | null; child: Row };
  /** Set when the caller named the node. */
  readonly move?: Move;
}

export interface Rules {
  canNest?(parent: Row | null, child: Row, session: Session | undefined): Promise<boolean>;
  beforeMove?(move: Move, session: Session | undefined): Promise<void>;
  afterMove?(move: Move): Promise<void>;
  /** Gets the nodes that a cascade removes, deepest first. `beforeRemove` may be told of a node more than once. */
  beforeRemove?(rows: readonly Row[]): Promise<void>;
  afterRemove?(rows: readonly Row[]): Promise<void>;
}

/** Indexes cost queries, so moves are worked out only if someone listens. */
export function watchesMoves(rules: Rules): boolean {
  return Boolean(rules.beforeMove || rules.afterMove);
}

export function hasRules(rules: Rules): boolean {
  return Boolean(rules.canNest) || watchesMoves(rules);
}

export function rowAt(parent: Place | Node): Row | null {
  return 'row' in parent ? parent.row : null;
}

export async function spotOf(reader: Reader, node: Place): Promise<Spot> {
  const parent = parentOf(node);
  return { parentId: idAt(parent), index: await reader.countBefore(parent, lastPosition(node.sortKey)) };
}

export async function askRules(rules: Rules, transitions: readonly Transition[], session?: Session): Promise<void> {
  for (const { nesting } of transitions) {
    if (!nesting || !rules.canNest || (await rules.canNest(nesting.parent, nesting.child, session))) continue;
    const { parent, child } = nesting;
    throw new TreeError(
      'TREE_RULE',
      `canNest does not allow node ${child._id} ${parent ? `under ${parent._id}` : 'at root level'}. Choose another parent.`,
      parent ? [child._id, parent._id] : [child._id],
    );
  }
  for (const { move } of transitions) if (move) await rules.beforeMove?.(move, session);
}

/** Queues `afterMove` for each move. `rowNow` gives a node as the change left it. */
export function announce(
  { rules, followUps }: { rules: Rules; followUps: (() => Promise<void>)[] },
  transitions: readonly Transition[],
  rowNow = (row: Row) => row,
): void {
  const { afterMove } = rules;
  if (!afterMove) return;
  for (const { move } of transitions) if (move) followUps.push(() => afterMove({ ...move, row: rowNow(move.row) }));
}
