/** Selecting, opening, searching and deleting. */
import { createRef } from 'react';
import type { DeleteRequest } from '../contract.js';
import { client } from './client.js';
import { enqueue, refresh, save } from './loading.js';
import { describe, type Row } from './rows.js';
import { closedInSearch, opened, PAGE_OF_MATCHES, selection, state, update } from './store.js';

/** The tree keeps the keyboard's focus itself, so the focus outlives any row. */
export const treeElement = createRef<HTMLDivElement>();
export const focusTree = () => treeElement.current?.focus({ preventScroll: true });

export const select = (row?: Row) => row && update(selection([row.id]));

/** Selects from the row where the selection began up to this one. */
export function selectUpTo(row?: Row): void {
  if (!row) return;
  const ids = state.rows.map(({ id }) => id);
  const [from, to] = [ids.indexOf(state.selectedIds[0] ?? row.id), ids.indexOf(row.id)];
  const range = from <= to ? ids.slice(from, to + 1) : ids.slice(to, from + 1).reverse();
  update({ ...selection(range), activeId: row.id });
}

export function selectAlso({ id }: Row): void {
  const others = state.selectedIds.filter((each) => each !== id);
  const selectedIds = state.selectedIds.includes(id) && others.length > 0 ? others : [...others, id];
  update({ selectedIds, activeId: selectedIds.at(-1) });
}

export const hasChildren = (row: Row) => (state.search ? row.children.length : row.childCount) > 0;

export function toggle(row: Row): void {
  if (!hasChildren(row)) return;
  if (state.search) closedInSearch[row.isOpen ? 'add' : 'delete'](row.id);
  else opened[row.isOpen ? 'delete' : 'add'](row.id);
  select(row);
  if (!state.search && !row.isOpen) refresh();
}

export function search(query: string, limit = PAGE_OF_MATCHES): void {
  update({ query, limit, notice: undefined });
  refresh();
}

export const remove = (rows: Row[], onDelete: DeleteRequest['onDelete']) =>
  enqueue(() => save(`Deleted ${describe(rows)}.`, () => client.delete({ ids: rows.map(({ id }) => id), onDelete })));
