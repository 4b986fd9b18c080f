/** Keeps the page's copy of the tree in step with the server, and runs the page's requests one after another. */
import { applyMoves, type HistoryEntry } from '../../../src/browser.js';
import type { View } from '../contract.js';
import { send } from './client.js';
import { idsOf, lineage, listRows } from './rows.js';
import { closedInSearch, closedMeanwhile, opened, selection, state, update } from './store.js';

let queue: Promise<unknown> = Promise.resolve();
let isRefreshWaiting = false;
let lastKeys = new Map<string, string>();

/** Each task starts from the tree that the last one left. */
export function enqueue<Result>(task: () => Promise<Result>): Promise<Result> {
  update({ pendingCount: state.pendingCount + 1 });
  const turn = queue.then(() => closedMeanwhile.clear());
  const result = turn.then(task).finally(() => update({ pendingCount: state.pendingCount - 1 }));
  queue = result.catch(reportError);
  return result;
}

/** Calls that come while a read is still waiting for its turn share that read. */
export function refresh(): void {
  if (isRefreshWaiting) return;
  isRefreshWaiting = true;
  enqueue(() => {
    isRefreshWaiting = false;
    return load();
  });
}

/** Opens the way to the nodes in `reveal`, wherever they are now. */
function show(view: View, reveal: string[]): void {
  const wanted = new Set(view.search ? [] : reveal);
  const revealed = listRows(view.roots).filter(({ _id }) => wanted.has(_id));
  const ancestors = idsOf(revealed.flatMap(({ parent }) => lineage(parent)));
  for (const id of ancestors) if (!closedMeanwhile.has(id)) opened.add(id);
  update({ view });
}

/** Shows the tree as it is now, with the changed keys lit. The selected rows, and the nodes in `also`, get a row. */
export async function load(also: string[] = []): Promise<void> {
  const { view: old, query, limit } = state;
  const search = query.trim() || undefined;
  const reveal = () => [...(old?.search ? state.selectedIds : idsOf(state.selected)), ...also];
  const request = { open: old && [...opened], reveal: reveal(), search, limit };
  const view = await send('tree', request).catch(({ message }) => update({ loadError: `Could not load. ${message}` }));
  if (!view) return;
  // No row may shift under a pressed pointer.
  await state.released;

  const all = listRows(view.roots);
  const keys = new Map(all.map(({ _id, key }) => [_id, key]));
  const oldKeys = new Map([...lastKeys].filter(([id, key]) => keys.has(id) && keys.get(id) !== key));
  lastKeys = keys;
  update({ loadError: undefined, oldKeys: view.seq === old?.seq ? state.oldKeys : oldKeys });

  const isNewSearch = search !== old?.search?.text;
  if (isNewSearch) closedInSearch.clear();
  if (!old) for (const { _id, isOpen } of all) if (isOpen) opened.add(_id);
  show(view, reveal());
  if (isNewSearch) update(view.search?.bestId ? selection([view.search.bestId]) : { reveal: {} });
  else if (!old) update(selection(idsOf(all.slice(0, 1))));
}

/** Shows another window's change. The moves are drawn at once, and a read then brings the new names and keys. */
export function follow({ seq, moves }: Pick<HistoryEntry, 'seq' | 'moves'>): void {
  const isNews = () => !state.view || seq > state.view.seq;
  if (!isNews()) return;
  enqueue(async () => {
    // The entry may be this window's own, or a read ahead of it in the queue may have covered it.
    if (!isNews()) return;
    await state.released;
    const { view, selected } = state;
    if (view && !view.search) {
      const { roots, added } = applyMoves(view.roots, moves);
      if (added.length === 0) show({ ...view, roots }, idsOf(selected));
    }
    await load(idsOf(selected));
    if (view && !state.loadError) update({ notice: { text: 'Another window changed the tree.' } });
  });
}
