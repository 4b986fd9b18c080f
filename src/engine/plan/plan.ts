/** Applies operations in order to a slice. It makes no query and writes nothing. */

import { TreeError } from '../../errors.js';
import { childSortKey } from '../../keys/sort-key.js';
import { chunks, runsOf } from '../store/lists.js';
import { type Place, type Row, spanOf, treeInfoAt } from '../store/place.js';
import { IDS_PER_QUERY } from '../store/reader.js';
import { valueKey } from '../store/values.js';
import { planArrange, planRead, planSort } from './arrange.js';
import { planClear, planDelete } from './delete.js';
import { Draft, type PlanSettings } from './draft.js';
import { type Child, DraftNode } from './draft-node.js';
import { Outdated } from './filters.js';
import { assertVisible } from './hidden.js';
import { planInsert } from './insert.js';
import { canShare, idsNamedBy, namedByCaller } from './needs.js';
import { AlreadyThere, type Effect, type Operation } from './operations.js';
import { planRestore } from './restore.js';
import type { Slice } from './slice.js';
import type { Step } from './steps.js';
import { planMove } from './targets.js';
import { planUndo } from './undo.js';
import { planUpdate } from './update.js';

type Planner<Of> = (draft: Draft, operation: Of, effect: Effect) => void;

const PLANNERS: { [Kind in Operation['kind']]: Planner<Extract<Operation, { kind: Kind }>> } = {
  insert: planInsert,
  update: planUpdate,
  move: planMove,
  undo: planUndo,
  restore: planRestore,
  delete: planDelete,
  clear: planClear,
  sort: planSort,
  arrange: planArrange,
  read: planRead,
};

export interface Plan {
  readonly draft: Draft;
  /** For the first operations, as many as can be one change. */
  readonly effects: readonly Effect[];
}

/**
 * `canNest` must see a parent and a child as a lone call would find them stored, after the earlier operations of the batch.
 * This notes their places ahead of an operation, and returns what puts those into its nestings.
 */
function rowsBefore(draft: Draft, operation: Operation): ((effect: Effect) => void) | undefined {
  const { layout, edited } = draft;
  if (draft.version === 0 && edited.size === 0) return undefined;
  const infos = new Map<string, Row>();
  for (const node of idsNamedBy(layout, operation).map((id) => draft.find(id))) {
    if (!node?.row || node.isGone || edited.has(valueKey(node.id))) continue;
    const treeInfo = treeInfoAt(draft.placeOf(node), node.childCount as number, node.row.treeInfo?.stamp ?? 0);
    infos.set(valueKey(node.id), { [layout.parentField]: node.parent?.id, treeInfo });
  }
  return (effect) => {
    for (const [index, { parent, child }] of effect.nestings.entries()) {
      const [above, own] = [parent, child].map((row) => row && infos.get(valueKey(row._id)));
      if ((parent && !above) || (child.treeInfo && !own)) effect.needsOwnBatch = true;
      effect.nestings[index] = { parent: parent && { ...parent, ...above }, child: { ...child, ...own } };
    }
  };
}

function effectOf(draft: Draft, operation: Operation, refusal: Error | undefined): Effect {
  const matches = draft.slice.matches.get(operation) ?? [];
  const rows = matches.filter((row) => !draft.find(row._id)?.isGone);
  const effect: Effect = {
    operation,
    refusal,
    rows: canShare(draft.layout, operation) ? rows.slice(0, 1) : rows,
    writes: [],
    removals: [],
    nestings: [],
    moves: [],
    entries: [],
    deletedCount: 0,
    needsOwnBatch: false,
  };
  try {
    const { hiding } = operation;
    if (hiding && !refusal) assertVisible(draft, hiding, namedByCaller(draft.layout, operation, effect.rows), effect);
    const showAsBefore = draft.settings.reportsNestings && !refusal ? rowsBefore(draft, operation) : undefined;
    const planIt = () => (PLANNERS[operation.kind] as Planner<Operation>)(draft, operation, effect);
    if (!refusal) draft.settings.trace ? draft.settings.trace(draft, effect, planIt) : planIt();
    showAsBefore?.(effect);
    if (draft.settings.asksFirst && effect.nestings.length + effect.moves.length > 0) effect.needsOwnBatch = true;
    return effect;
  } catch (error) {
    if (error instanceof TreeError || error instanceof AlreadyThere) return effectOf(draft, operation, error);
    throw error;
  }
}

/** A subtree is removed by the keys that it is stored at, so nothing may move or arrive in the same change. */
function sideOf({ operation, writes, removals }: Effect): 'removes' | 'places' | undefined {
  if (removals.length > 0) return 'removes';
  const keepsChildren = operation.kind === 'delete' && operation.onDelete !== 'cascade';
  return keepsChildren || writes.some(({ kind }) => kind === 'insert' || kind === 'move') ? 'places' : undefined;
}

/** `stopsAt` names the operations whose refusal must be the last, as more of an ordered call follows them. */
export function plan(
  slice: Slice,
  operations: readonly Operation[],
  settings: PlanSettings,
  stopsAt?: ReadonlySet<Operation>,
  refused?: ReadonlyMap<Operation, Error>,
): Plan {
  const refusals = new Map(refused);
  // A draft has no undo. An operation that turns out not to belong in it is left out of the next pass.
  const pass = (candidates: readonly Operation[]): Plan => {
    const draft = new Draft(slice, settings);
    const outdated = new Outdated(draft, candidates);
    const effects: Effect[] = [];
    let side: ReturnType<typeof sideOf>;
    let forGood: boolean | undefined;
    let hasEdits = false;
    for (const operation of candidates) {
      if (outdated.includes(operation)) break;
      const { version } = draft;
      const effect = effectOf(draft, operation, refusals.get(operation));
      if (effect.refusal && draft.version !== version && candidates.length > 1) {
        refusals.set(operation, effect.refusal);
        return pass(candidates);
      }
      side ??= sideOf(effect);
      // Own writes go ahead of removals, so an edit would not find free a unique value that a removed node had.
      const mayClash = !settings.canRetry && side === 'removes' && effect.writes.some(({ kind }) => kind === 'edit');
      // The trash gets all that a change removes, or none of it.
      forGood ??= operation.kind === 'delete' ? operation.forGood : undefined;
      const isUnlike = operation.kind === 'delete' && operation.forGood !== forGood;
      // A subtree is copied to the trash ahead of all own writes, so its copy would lack an earlier operation's edit.
      const missesEdit = operation.forGood === false && effect.removals.length > 0 && hasEdits;
      hasEdits ||= operation.kind === 'update';
      const fits =
        effects.length === 0 ||
        (!effect.needsOwnBatch && !mayClash && !isUnlike && !missesEdit && (sideOf(effect) ?? side) === side);
      if (!fits) return pass(candidates.slice(0, effects.length));
      effects.push(effect);
      if (effect.needsOwnBatch || (effect.refusal && stopsAt?.has(operation))) break;
      outdated.add(effect);
      for (const write of settings.reportsNestings ? effect.writes : [])
        if ('row' in write && (write.as ?? operation).kind === 'update') draft.edited.add(valueKey(write.row._id));
    }
    return { draft, effects };
  };
  return pass(operations);
}

// Compares a draft with the tree as it is stored, and gives the steps between them.

const offsetOf = ({ position, origin }: Child) => position - (origin?.position ?? 0n);

function hasMoved(child: Child): boolean {
  return child.origin !== undefined && (child.origin.parent !== child.parent || offsetOf(child) !== 0n);
}

/** A leaf that the caller's own write places leaves nothing for a step to do. */
function needsRelocation(child: Child): boolean {
  return hasMoved(child) && !(child instanceof DraftNode && child.isPlacedByCaller && child.storedChildCount === 0);
}

/** Siblings that follow each other and move together need one step between them. */
function movesWith(run: readonly Child[], child: Child): boolean {
  const last = run.at(-1) as Child;
  const isNext = last.origin?.parent === child.origin?.parent && last.origin?.rank === (child.origin?.rank ?? 0) - 1;
  return isNext && offsetOf(last) === offsetOf(child) && hasMoved(last) && hasMoved(child);
}

/** What takes the stored nodes to where the draft has them. A node ends up where the innermost step puts it. */
export function stepsFor({
  draft,
  effects,
}: {
  draft: Draft;
  effects: readonly Pick<Effect, 'removals' | 'restored'>[];
}): Step[] {
  const steps: Step[] = effects.flatMap(({ removals }) => removals);
  for (const { restored = [] } of effects)
    for (const some of chunks(restored, IDS_PER_QUERY))
      steps.push({ kind: 'restored', heads: some.map(({ _id, size }) => ({ _id, size })) });
  for (const parent of draft.opened) {
    if (parent.isGone) continue;
    const to = draft.placeOf(parent);
    for (const run of runsOf(draft.childrenOf(parent), movesWith)) {
      const [first, last] = [run[0] as Child, run.at(-1) as Child];
      if (!first.origin || !run.some(needsRelocation)) continue;
      const end = 'interval' in last ? last.interval.last : last.origin?.position;
      const span = spanOf(first.origin.parent.stored as Place, first.origin.position, end as bigint);
      steps.push({ kind: 'relocate', span, to, start: childSortKey(to.sortKey, first.position) });
    }
    if (parent.origin && !parent.isPlacedByCaller && parent.childCountChange !== 0)
      steps.push({ kind: 'count', tree: to.tree, id: parent.id, by: parent.childCountChange });
  }
  return steps;
}
