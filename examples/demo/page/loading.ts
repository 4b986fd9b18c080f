/** Reads the tree, and runs the page's requests one after another. */
import { client } from './client.js';
import { flatten, lineage } from './rows.js';
import { closedInSearch, failure, opened, rowOf, type State, selection, show, state, update } from './store.js';

let queue = Promise.resolve();
let isRefreshWaiting = false;
let lastKeys = new Map<string, string>();

/** Each task starts from the tree that the last one left. */
export function enqueue(task: () => Promise<void>): Promise<void> {
  update({ pendingCount: state.pendingCount + 1 });
  queue = queue
    .then(task)
    .catch((error) => update(failure(error.message)))
    .finally(() => update({ pendingCount: state.pendingCount - 1 }));
  return queue;
}

/** Calls that come while a read is still waiting for its turn share that read. */
export function refresh(): Promise<void> {
  if (isRefreshWaiting) return queue;
  isRefreshWaiting = true;
  return enqueue(() => {
    isRefreshWaiting = false;
    return load();
  });
}

async function readTree(): Promise<Partial<State>> {
  // When a search ends, the node that was picked from it stays in view.
  const picked = state.search && rowOf(state.activeId);
  for (const { id } of lineage(picked?.parent)) opened.add(id);
  // The first read names no open nodes, and the server then sends all of a small tree.
  const isFirst = !state.roots;
  const roots = await client.tree(isFirst ? {} : { open: [...opened] });
  if (isFirst) for (const { id, children } of flatten(roots)) if (children.length > 0) opened.add(id);
  return { roots, search: undefined, ...(picked && { reveal: {} }) };
}

async function readMatches(text: string): Promise<Partial<State>> {
  const { roots, ...found } = await client.search(text, state.limit);
  const result = { roots, search: { text, ...found } };
  if (text === state.search?.text) return result;
  closedInSearch.clear();
  return { ...result, ...selection(found.bestId ? [found.bestId] : []) };
}

/** Shows the tree as it is now, with the changed keys lit. `outcome` is given after a change that this window made. */
export async function load(outcome?: Partial<State>): Promise<void> {
  const text = state.query.trim();
  try {
    const read = await (text ? readMatches(text) : readTree());
    const keys = new Map(flatten(read.roots ?? []).map(({ id, key }) => [id, key]));
    const oldKeys = new Map([...lastKeys].filter(([id, key]) => keys.has(id) && keys.get(id) !== key));
    lastKeys = keys;
    const news = oldKeys.size > 0 && { oldKeys, notice: { text: 'Another window changed the tree.' } };
    update({ loadError: undefined });
    show({ ...read, ...news, ...outcome });
  } catch (error) {
    update({ notice: outcome?.notice, loadError: `The tree could not be loaded. ${(error as Error).message}` });
  }
}

/** Makes a change, which may return the ids to select. A refusal often means an old page, so it reads the tree too. */
export async function save(done: string, change: () => Promise<string[] | undefined>): Promise<void> {
  const { activeId } = state;
  update({ oldKeys: new Map(), notice: { text: 'Saving…' } });
  const ids = await change().catch(async (error) => {
    await load(failure(error.message));
    throw error;
  });
  // A user who has gone on to another row meanwhile stays there.
  await load({ notice: { text: done }, ...(ids && state.activeId === activeId && selection(ids)) });
}
