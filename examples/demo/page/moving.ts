/** Moves nodes, and undoes and redoes the moves that this window made. */
import type { Moved } from '../contract.js';
import { client } from './client.js';
import { enqueue, save } from './loading.js';
import { describe, type Row } from './rows.js';
import { opened, rowsOf, state } from './store.js';
import { type Direction, type Target, targetOfStep } from './targets.js';

export const NOT_IN_SEARCH = 'Clear the search to move nodes.';

interface Move {
  ids: string[];
  what: string;
}

/** A redo is the undoing of an undo, so both stacks hold the numbers of history entries. */
export const stacks: Record<'undo' | 'redo', (Move & { seq: number })[]> = { undo: [], redo: [] };

/** Keeps the entry, if the move left one, and opens the way to the moved nodes. */
function note(stack: keyof typeof stacks, move: Move, { seq, ancestorIds }: Moved): string[] {
  if (seq !== undefined) stacks[stack].push({ ...move, seq });
  for (const id of ancestorIds) opened.add(id);
  return move.ids;
}

function move(rows: Row[], target: Target): Promise<void> {
  const [ids, what] = [rows.map(({ id }) => id), describe(rows)];
  return save(`Moved ${what}.`, async () => {
    const moved = await client.move({ ids, target });
    if (moved.seq !== undefined) stacks.redo = [];
    return note('undo', { ids, what }, moved);
  });
}

export const drop = (rows: Row[], target: Target) => enqueue(() => move(rows, target));

export function step(direction: Direction): void {
  const { selectedIds } = state;
  enqueue(async () => {
    if (state.search) throw new Error(NOT_IN_SEARCH);
    const rows = rowsOf(selectedIds);
    const target = targetOfStep(state.rows, rows, direction);
    if (target) await move(rows, target);
  });
}

export const takeBack = (from: keyof typeof stacks) =>
  enqueue(async () => {
    const last = stacks[from].at(-1);
    if (!last) throw new Error(`This window has no move to ${from}.`);
    if (state.search) throw new Error(NOT_IN_SEARCH);
    await save(`${from === 'undo' ? 'Undid' : 'Redid'} the move of ${last.what}.`, async () => {
      const moved = await client.undo({ seq: last.seq }).catch((error) => {
        // A move that later changes have overtaken is given up, so that the ones before it can be reached.
        if (error.cause !== 'TREE_CONFLICT' && error.cause !== 'TREE_CYCLE') throw error;
        stacks[from].pop();
        throw new Error(`Cannot ${from} the move of ${last.what}, as that part of the tree has changed since.`);
      });
      stacks[from].pop();
      return note(from === 'undo' ? 'redo' : 'undo', last, moved);
    });
  });
