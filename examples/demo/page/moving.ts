/** Moves nodes. */
import { client } from './client.js';
import { enqueue, save } from './loading.js';
import { describe, type Row } from './rows.js';
import { opened, rowsOf, state } from './store.js';
import { type Direction, type Target, targetOfStep } from './targets.js';

export const NOT_IN_SEARCH = 'Clear the search to move nodes.';

function move(rows: Row[], target: Target): Promise<void> {
  const ids = rows.map(({ id }) => id);
  return save(`Moved ${describe(rows)}.`, async () => {
    await client.move({ ids, target });
    if (target.parent) opened.add(target.parent);
    return ids;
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
