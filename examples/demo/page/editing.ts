/** The changes that this window makes, with their undo and redo. */
import type { Body } from '../contract.js';
import { send } from './client.js';
import { enqueue, load } from './loading.js';
import { describe, idOf, idsOf, type Row } from './rows.js';
import { failure, selection, state, update } from './store.js';
import { type Direction, NOT_IN_SEARCH, type Target, targetOfStep } from './targets.js';

/** Makes a change, and returns the action that takes it back, or nothing if it changed nothing. */
type Action = () => Promise<Action | undefined>;
/** `done` tells the user what the step was, and `ids` are the nodes to select after it. */
type Step = { done: string; ids: string[]; action: Action };

export const stacks: Record<'undo' | 'redo', Step[]> = { undo: [], redo: [] };

/** A redo is the undoing of an undo, so one request serves for both. */
function undoable<P extends 'add' | 'move' | 'delete' | 'restore' | 'undo'>(path: P, body: Body<P>): Action {
  return () => send(path, body).then((seqs) => (seqs.length > 0 ? undoable('undo', { seqs }) : undefined));
}

/** `undoChange` leaves fields alone, so a rename is taken back by another rename. */
function renaming(id: string, name: string, oldName: string): Action {
  return () =>
    send('rename', { id, name, oldName }).then(() => (name === oldName ? undefined : renaming(id, oldName, name)));
}

/** Runs a step, and returns the error if it fails. A refusal often means an old page, so it reads the tree then too. */
async function save(step: Step, from?: 'undo' | 'redo'): Promise<Error | undefined> {
  const { selectedIds } = state;
  update({ oldKeys: new Map(), notice: { text: 'Saving…' } });
  try {
    const action = await step.action();
    if (action) stacks[from === 'undo' ? 'redo' : 'undo'].push({ ...step, action });
    if (action && !from) stacks.redo = [];
    await load(step.ids);
    // A user who has selected another row meanwhile stays there.
    if (state.selectedIds === selectedIds) update(selection(step.ids));
    const done = `${from ? { undo: 'Undone: ', redo: 'Redone: ' }[from] : ''}${step.done}`;
    update({ notice: { text: action ? done : 'Nothing changed, as the tree was like that already.' } });
  } catch (error) {
    await load();
    update(failure(`${from ? `Cannot ${from}: ${step.done} ` : ''}${(error as Error).message}`));
    return error as Error;
  }
}

export const add = (id: string, name: string, parent?: Row) =>
  enqueue(() =>
    save({ done: `Added “${name}”.`, ids: [id], action: undoable('add', { id, name, parent: idOf(parent) }) }),
  );

export function rename(row: Row, name: string) {
  const oldName = (state.rows.find(({ _id }) => _id === row._id) ?? row).name;
  const action = renaming(row._id, name, oldName);
  return enqueue(() => save({ done: `Renamed “${oldName}” to “${name}”.`, ids: [row._id], action }));
}

export const remove = (rows: Row[], onDelete: Body<'delete'>['onDelete']) =>
  enqueue(async () => {
    const ids = idsOf(rows);
    await save({ done: `Put ${describe(rows)} in the trash.`, ids, action: undoable('delete', { ids, onDelete }) });
    // The row that took their place is selected, so that the keyboard can go on from there.
    if (state.selected.length === 0) update(selection(idsOf(state.rows.slice(state.activeIndex).slice(0, 1))));
  });

export const restore = (id: string, name: string) =>
  enqueue(() => save({ done: `Restored “${name}”.`, ids: [id], action: undoable('restore', { id }) }));

const move = (rows: Row[], target: Target, ids = idsOf(rows)) =>
  save({ done: `Moved ${describe(rows)}.`, ids, action: undoable('move', { ids, target }) });

export const drop = (rows: Row[], target: Target) => enqueue(() => move(rows, target));

/** The target is worked out when the move has its turn, so that quick presses add up. */
export function nudge(direction: Direction): void {
  const ids = new Set(idsOf(state.selected));
  enqueue(async () => {
    if (state.view?.search) return update(failure(NOT_IN_SEARCH));
    const rows = state.rows.filter(({ _id }) => ids.has(_id));
    const target = targetOfStep(state.rows, rows, direction);
    if (target) await move(rows, target);
  });
}

export const takeBack = (from: 'undo' | 'redo') =>
  enqueue(async () => {
    const step = stacks[from].pop();
    if (!step) return update(failure(`This window has nothing to ${from}.`));
    const error = await save(step, from);
    // A step that later changes have overtaken is given up, so that the ones before it can be reached.
    if (['NO_ANSWER', 'TREE_BUSY', 'SERVER_ERROR'].includes(`${error?.cause}`)) stacks[from].push(step);
  });
