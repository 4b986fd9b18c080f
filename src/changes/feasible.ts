import { TreeError, type TreeErrorCode } from '../errors.js';
import { Draft } from '../plan/draft.js';
import { survey } from '../plan/survey.js';
import { assertWithinLimits, childOf } from '../store/place.js';
import { Reader } from '../store/reader.js';
import { getPath, omit, type Row, withPaths } from '../store/values.js';
import type { Context } from './change.js';
import { readUpdate } from './edit.js';
import { planMoves, treeAfter } from './moves.js';
import { askRules, rowAt, type Transition } from './rules.js';
import type { Slot } from './siblings.js';
import { findSlot, type Target } from './slot.js';

/** A stored node with its unsaved edits, or a new one with the scope fields that it would take from the target. */
export type Candidate = { id: unknown; edits: Row } | { row: Row; inherits: readonly string[]; anchorId: unknown };

const REFUSALS: TreeErrorCode[] = [
  'TREE_CYCLE',
  'TREE_NODE_NOT_FOUND',
  'TREE_SCOPE_MISMATCH',
  'TREE_RULE',
  'TREE_LIMIT',
];

/** Plans a move without the lock and asks `canNest`, but writes nothing. */
export async function canPlace(
  { store, session, rules: { canNest } }: Context,
  candidate: Candidate,
  target: Target,
): Promise<boolean> {
  const { layout } = store;
  const planner = { reader: new Reader(store, session, canNest !== undefined), draft: new Draft(), rules: { canNest } };
  const { reader, draft } = planner;
  try {
    let transitions: Transition[];
    if ('id' in candidate) {
      const node = await reader.node(candidate.id, 'node');
      const edit = readUpdate(layout, { $set: omit(candidate.edits, layout.parentField) });
      await reader.requireBuilt([node.tree, treeAfter(layout, edit, node.row)]);
      ({ transitions } = await planMoves(planner, [node], edit, target));
    } else {
      const anchor = candidate.anchorId === undefined ? undefined : await reader.row(candidate.anchorId, 'target');
      const inherited = anchor ? candidate.inherits.map((field) => [field, getPath(anchor, field)]) : [];
      const row = withPaths(candidate.row, Object.fromEntries(inherited));
      await reader.requireBuilt([layout.treeOf(row)]);
      const { parent, position } = (await findSlot(reader, draft, { row, tree: layout.treeOf(row) }, target)) as Slot;
      assertWithinLimits(childOf(parent, row._id, position), store.maxDepth);
      transitions = [{ nesting: { parent: rowAt(parent), child: row } }];
    }
    await survey(reader, draft, draft.steps(), { size: 0, indexBytes: 0, isTransaction: false });
    await askRules(planner.rules, transitions, session);
    return true;
  } catch (error) {
    if (error instanceof TreeError && REFUSALS.includes(error.code)) return false;
    throw error;
  }
}
