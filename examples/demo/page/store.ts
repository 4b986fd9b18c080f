/** The page's state. The page never edits its copy of the tree: it asks for a change, and then reads the tree again. */
import { useSyncExternalStore } from 'react';
import type { Branch, SearchResult } from '../contract.js';
import { DRAFT, listRows, type Row } from './rows.js';
import type { Drop } from './targets.js';

export const PAGE_OF_MATCHES = 100;

export interface Editor {
  /** The row that is being named: a node's id, or that of `DRAFT`. */
  id: string;
  parent: string | null;
  text: string;
}

export interface State {
  /** Undefined until the first read succeeds. */
  roots?: Branch[];
  rows: Row[];
  /** What the search box holds, and how many matches are wanted. */
  query: string;
  limit: number;
  /** Set while `roots` is a search result. */
  search?: Omit<SearchResult, 'roots'> & { text: string };
  /** The row that the arrow keys start from. It is always one of `selectedIds`. */
  activeId?: string;
  selectedIds: string[];
  /** Each new object here scrolls the active row, or the editor, into view. */
  reveal?: object;
  editor?: Editor;
  isPressed?: boolean;
  drag?: { rows: Row[]; x: number; y: number; drop?: Drop };
  deleting?: Row[];
  /** For each row whose key the last change altered, the key that it had. */
  oldKeys: Map<string, string>;
  notice?: { text: string; isError?: boolean };
  loadError?: string;
  pendingCount: number;
}

export let state: State = {
  rows: [],
  query: '',
  limit: PAGE_OF_MATCHES,
  selectedIds: [],
  oldKeys: new Map(),
  pendingCount: 0,
};
/** The nodes whose children the page reads. */
export const opened = new Set<string>();
/** A search result is open, except for these nodes. */
export const closedInSearch = new Set<string>();

const listeners = new Set<() => void>();
let heldBack: Partial<State> | undefined;

function subscribe(listener: () => void) {
  listeners.add(listener);
  return () => listeners.delete(listener);
}

export const useStore = () => useSyncExternalStore(subscribe, () => state);

export const rowOf = (id?: string | null) => state.rows.find((row) => row.id === id);
export const rowsOf = (ids: string[]) => state.rows.filter(({ id }) => ids.includes(id));
export const selection = (ids: string[]) => ({ selectedIds: ids, activeId: ids[0], reveal: {} });
export const failure = (text: string) => ({ notice: { text, isError: true } });

export function update(changes: Partial<State>): void {
  state = { ...state, ...changes };
  if (heldBack && !state.isPressed && !state.editor) [state, heldBack] = [{ ...state, ...heldBack }, undefined];
  if (!state.isPressed) state = withRows(state);
  for (const listener of listeners) listener();
}

/** Shows what was read from the server. It waits while a pointer is pressed or an editor is open, so no row shifts. */
export function show(changes: Partial<State>): void {
  heldBack = { ...heldBack, ...changes };
  update({});
}

/** Lists the rows again. If the active row has gone, the row that took its place becomes active. */
function withRows(old: State): State {
  const { roots = [], search, editor, activeId } = old;
  const wantsOpen = (id: string) => (search ? !closedInSearch.has(id) : opened.has(id));
  const rows = listRows(roots, wantsOpen, editor?.id === DRAFT.id ? editor.parent : undefined);
  const ids = new Set(rows.map(({ id }) => id).filter((id) => id !== DRAFT.id));
  if (activeId && ids.has(activeId)) return { ...old, rows, selectedIds: old.selectedIds.filter((id) => ids.has(id)) };
  const index = old.rows.findIndex(({ id }) => id === activeId);
  const heir = [...ids][Math.max(0, Math.min(index, ids.size - 1))];
  return { ...old, rows, activeId: heir, selectedIds: heir ? [heir] : [] };
}
