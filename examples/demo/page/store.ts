/** The page's state. The page never edits its copy of the tree: it asks for a change, and then reads the tree again. */
import { useSyncExternalStore } from 'react';
import { flushSync } from 'react-dom';
import type { Branch } from '../contract.js';
import { client } from './client.js';

interface State {
  roots: Branch[];
  /** Set while `roots` is a search result. */
  search?: { text: string; shownCount: number; matchCount: number };
  /** For each row whose key the last change altered, the key that it had. */
  oldKeys: Map<string, string>;
  notice?: { text: string; isError?: boolean };
  pendingCount: number;
}

export let state: State = { roots: [], oldKeys: new Map(), pendingCount: 0 };
/** The nodes whose children the page reads. */
export const opened = new Set<string>();

const listeners = new Set<() => void>();
let queue = Promise.resolve();

function subscribe(listener: () => void) {
  listeners.add(listener);
  return () => listeners.delete(listener);
}

export const useStore = () => useSyncExternalStore(subscribe, () => state);

export function update(changes: Partial<State>): void {
  state = { ...state, ...changes };
  for (const listener of listeners) listener();
}

export function flatten(branches: Branch[]): Branch[] {
  return branches.flatMap((branch) => [branch, ...flatten(branch.children)]);
}

/** Runs tasks one after another, so that each starts from the tree that the last one left. */
export function enqueue(task: () => Promise<void>): Promise<void> {
  update({ pendingCount: state.pendingCount + 1 });
  queue = queue
    .then(task)
    .catch((error) => update({ notice: { text: error.message, isError: true } }))
    .finally(() => update({ pendingCount: state.pendingCount - 1 }));
  return queue;
}

/** Renders at once, so that the caller can select one of the new rows. */
export function show(roots: Branch[], search?: State['search']): void {
  flushSync(() => update({ roots, search }));
}

export async function load(text = state.search?.text): Promise<void> {
  if (!text) return show(await client.tree({ open: [...opened] }));
  const { roots, ...counts } = await client.search(text);
  show(roots, { text, ...counts });
}

/** Waits for a change, and shows the tree as it then is. A refusal often means that the page was out of date. */
export async function save<Result>(change: Promise<Result>, done: string): Promise<Result> {
  const before = new Map(flatten(state.roots).map(({ id, key }) => [id, key]));
  update({ oldKeys: new Map(), notice: { text: 'Saving…' } });
  const result = await change.finally(load);
  const oldKeys = new Map<string, string>();
  for (const { id, key } of flatten(state.roots)) {
    const oldKey = before.get(id);
    if (oldKey && oldKey !== key) oldKeys.set(id, oldKey);
  }
  update({ oldKeys, notice: { text: oldKeys.size > 0 ? `${done} The lit rows have new keys.` : done } });
  return result;
}
