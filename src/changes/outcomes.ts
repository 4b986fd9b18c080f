/** What each caller is told of a change that has been written. */
import type { Draft } from '../plan/draft.js';
import type { Effect, Move } from '../plan/operations.js';
import type { Plan } from '../plan/plan.js';
import type { Operators } from '../store/driver.js';
import type { Row } from '../store/place.js';
import { getPath, pick, valueKey, withPaths } from '../store/values.js';
import type { Written } from '../write/writer.js';
import type { Done, Outcome } from './context.js';

function impliedEdits({ writes }: Effect): Map<string, Operators> | undefined {
  let edits: Map<string, Operators> | undefined;
  for (const write of writes) {
    if (write.kind !== 'move' || write.as?.kind !== 'update') continue;
    edits ??= new Map();
    edits.set(valueKey(write.row._id), write.as.edit.update as Operators);
  }
  return edits;
}

/** A move whose row has its new place, update time and version, so that `afterMove` can save the node. */
function afterwards(move: Move, update: Operators, { $set = {}, $inc = {} }: Operators, { rowNow }: Written): Move {
  const stored = move.node?.stored && move.node.row;
  const raised = Object.keys(stored ? pick(update.$inc ?? {}, Object.keys($inc)) : {});
  const versions = Object.fromEntries(raised.map((path) => [path, Number(getPath(stored as Row, path) ?? 0) + 1]));
  const touched = { ...pick(update.$set ?? {}, Object.keys($set)), ...versions };
  return { ...move, row: withPaths(rowNow(move.row, move.node), touched) };
}

/** The rows that an operation names, with their nodes, if it is one that gives them a place. */
function placedBy(draft: Draft, { operation: { kind }, writes, rows }: Effect) {
  if (kind !== 'insert' && kind !== 'update' && kind !== 'move') return undefined;
  if (writes.length > 0 && kind !== 'move') return writes.filter((each) => 'row' in each);
  return rows.map((row) => ({ row, node: draft.find(row._id) }));
}

export function outcomesOf(
  { draft, effects }: Plan,
  written: Written,
  shared: Pick<Done, 'removed' | 'entries'>,
): Outcome[] {
  const { rowNow, resultOf, stamp } = written;
  const { touch = {} } = draft.settings;

  return effects.map((effect) => {
    if (effect.refusal) return { refusal: effect.refusal };
    const { operation } = effect;
    const implied = impliedEdits(effect);
    const own = operation.kind === 'update' ? (operation.edit.update as Operators) : {};
    const placed = placedBy(draft, effect);
    const parent = placed?.[0]?.node?.parent;
    const { counts, reply } = resultOf(effect);
    return {
      counts,
      reply,
      rows: placed?.map(({ row, node }) => rowNow(row, node)) ?? effect.rows,
      parent: parent?.row && rowNow(parent.row, parent),
      moves: effect.moves.map((move) => afterwards(move, implied?.get(valueKey(move.row._id)) ?? own, touch, written)),
      movedCount: effect.movedCount,
      implied,
      ...shared,
      stamp,
    };
  });
}
