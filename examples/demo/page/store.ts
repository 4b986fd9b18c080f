/** The page's state. */
import { type ReactNode, useSyncExternalStore } from 'react';
import type { View } from '../contract.js';
import { listRows, type Row } from './rows.js';
import type { Drop } from './targets.js';

export const PAGE_SIZE = 100;

export interface State {
  /** Undefined until the first read succeeds. */
  view?: View;
  rows: Row[];
  /** What the search box holds, and how many matches and items of the trash are wanted. */
  query: string;
  limit: number;
  /** Commands act on `selected`, which are those of the `selectedIds` that have a row. */
  selectedIds: string[];
  selected: Row[];
  /** The arrow keys start from the row at `activeIndex`, which stays where it is if the node `activeId` goes. */
  activeId?: string;
  activeIndex: number;
  /** Each new object here scrolls the active row into view. */
  reveal?: object;
  /** Resolves when the pointer that is pressed on a row is released. */
  released?: Promise<unknown>;
  drag?: { rows: Row[]; x: number; y: number; drop?: Drop; refusal?: string };
  dialog?: ReactNode;
  /** For each row whose key the last change altered, the key that it had. */
  oldKeys: Map<string, string>;
  notice?: { text: string; isError?: boolean };
  loadError?: string;
  isCutOff?: boolean;
  pendingCount: number;
}

export let state: State = {
  rows: [],
  query: '',
  limit: PAGE_SIZE,
  selectedIds: [],
  selected: [],
  activeIndex: 0,
  oldKeys: new Map(),
  pendingCount: 0,
};
/** The nodes whose children the page reads. */
export const opened = new Set<string>();
/** The user has closed these nodes during the running task, so its answer does not open them again. */
export const closedMeanwhile = new Set<string>();
/** A search result is open, except for these nodes. */
export const closedInSearch = new Set<string>();

const listeners = new Set<() => void>();

function subscribe(listener: () => void) {
  listeners.add(listener);
  return () => listeners.delete(listener);
}

export const useStore = () => useSyncExternalStore(subscribe, () => state);
export const selection = (ids: string[]) => ({ selectedIds: ids, activeId: ids[0], reveal: {} });
export const failure = (text: string) => ({ notice: { text, isError: true } });

/** The rows are listed again whenever `changes` has a view. */
export function update(changes: Partial<State>): void {
  const { view } = changes;
  const wantsOpen = (id: string) => (view?.search ? !closedInSearch.has(id) : opened.has(id));
  const rows = view ? listRows(view.roots, wantsOpen) : state.rows;
  state = { ...state, ...changes, rows };
  const selectedIds = new Set(state.selectedIds);
  const index = rows.findIndex(({ _id }) => _id === state.activeId);
  state.selected = rows.filter(({ _id }) => selectedIds.has(_id));
  state.activeIndex = index >= 0 ? index : Math.max(0, Math.min(state.activeIndex, rows.length - 1));
  for (const listener of listeners) listener();
}
