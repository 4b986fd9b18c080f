/** Selecting, opening and searching, none of which changes the tree. */
import { createRef, type KeyboardEvent, type MouseEvent } from 'react';
import { refresh } from './loading.js';
import { idsOf, lineage, ROW_HEIGHT, type Row } from './rows.js';
import { closedInSearch, closedMeanwhile, opened, PAGE_SIZE, selection, state, update } from './store.js';

/** The tree keeps the keyboard's focus itself, so the focus outlives any row. */
export const treeElement = createRef<HTMLDivElement>();
export const focusTree = () => treeElement.current?.focus({ preventScroll: true });

export const select = (row?: Row) => row && update(selection([row._id]));

/** Selects from the row where the selection began up to this one. */
function selectUpTo(row?: Row): void {
  if (!row) return;
  const ids = idsOf(state.rows);
  const [start, to] = [ids.indexOf(state.selectedIds[0] ?? ''), ids.indexOf(row._id)];
  const from = start < 0 ? to : start;
  const range = from <= to ? ids.slice(from, to + 1) : ids.slice(to, from + 1).reverse();
  update({ ...selection(range), activeId: row._id });
}

export function click(row: Row, { shiftKey, ctrlKey, metaKey }: MouseEvent): void {
  const others = state.selectedIds.filter((id) => id !== row._id);
  const selectedIds = others.length < state.selectedIds.length ? others : [...others, row._id];
  if (shiftKey) selectUpTo(row);
  else if (ctrlKey || metaKey) update({ selectedIds, activeId: row._id });
  else select(row);
}

export const hasChildren = (row: Row) => row.children.length > 0 || (!state.view?.search && row.childCount > 0);

/** Leaves the selection alone. Selected rows that it hides take part in no command until they are shown again. */
export function toggle(row: Row): void {
  const { view, rows, activeIndex, activeId } = state;
  if (!hasChildren(row)) return;
  if (view?.search) closedInSearch[row.isOpen ? 'add' : 'delete'](row._id);
  else opened[row.isOpen ? 'delete' : 'add'](row._id);
  if (row.isOpen) closedMeanwhile.add(row._id);
  update({ view, activeId: lineage(rows[activeIndex]).includes(row) ? row._id : activeId });
  if (!view?.search && !row.isOpen) refresh();
}

export function search(query: string): void {
  update({ query, limit: PAGE_SIZE, notice: undefined });
  refresh();
}

export function showMore(): void {
  update({ limit: state.limit + PAGE_SIZE });
  refresh();
}

/** The keys that apply only while the tree has the focus. */
export function navigate(event: KeyboardEvent): void {
  const { rows, activeIndex: index } = state;
  const row = rows[index];
  if (!row || event.altKey || event.ctrlKey || event.metaKey) return;
  const page = Math.floor(event.currentTarget.clientHeight / ROW_HEIGHT);
  const goTo = (to: number) => (event.shiftKey ? selectUpTo : select)(rows[Math.max(0, Math.min(to, rows.length - 1))]);
  const actions: Record<string, () => void> = {
    ArrowUp: () => goTo(index - 1),
    ArrowDown: () => goTo(index + 1),
    PageUp: () => goTo(index - page),
    PageDown: () => goTo(index + page),
    Home: () => goTo(0),
    End: () => goTo(rows.length),
    ArrowLeft: () => (row.isOpen ? toggle(row) : select(row.parent)),
    ArrowRight: () => (row.isOpen ? goTo(index + 1) : toggle(row)),
    ' ': () => toggle(row),
  };
  if (actions[event.key]) event.preventDefault();
  actions[event.key]?.();
}
