/** What the user can do. */
import { createRef } from 'react';
import type { MoveHandler, RenameHandler, TreeApi } from 'react-arborist';
import type { Branch, DeleteRequest, Item } from '../contract.js';
import { client } from './client.js';
import { enqueue, flatten, load, opened, save, show, state, update } from './store.js';
import { type Direction, type Node, type Target, targetOfDrop, targetOfStep } from './targets.js';

export const widget = createRef<TreeApi<Branch> | undefined>();
export const tree = () => widget.current as TreeApi<Branch>;

/** The widget lists nodes in the order in which they were clicked. */
const inOrder = (nodes: Node[]) => nodes.toSorted((a, b) => (a.rowIndex ?? 0) - (b.rowIndex ?? 0));

export const describe = (items: Item[]) => (items.length === 1 ? `“${items[0]?.name}”` : `${items.length} nodes`);

export const start = () =>
  enqueue(async () => {
    show(await client.tree({}));
    const parents = flatten(state.roots).filter(({ children }) => children.length > 0);
    for (const { id } of parents) opened.add(id);
    for (const { id } of parents) tree().open(id);
    tree().select(tree().firstNode);
  });

export const refresh = () => enqueue(load);

export function loadChildren(id: string): void {
  if (opened.has(id)) return;
  opened.add(id);
  refresh();
}

/** When a search ends, the node that was picked from it stays in view. */
export const search = (text: string) =>
  enqueue(async () => {
    if (text === (state.search?.text ?? '')) return;
    const [picked] = tree().selectedNodes;
    for (let above = picked?.parent; above && !above.isRoot; above = above.parent) opened.add(above.id);
    update({ notice: undefined });
    await load(text);
    if (text) tree().scrollToOffset(0);
    else if (picked) tree().scrollTo(picked.id, 'center');
  });

export async function goToMatch(text: string): Promise<void> {
  await search(text);
  tree().select(flatten(state.roots).find(({ name }) => name.toLowerCase().includes(text.toLowerCase())) ?? null);
}

export const add = (parent: string | null) =>
  enqueue(async () => {
    tree().open(parent);
    const { id } = await save(client.add({ name: 'Untitled', parent }), 'Added a node.');
    tree().select(id);
    tree().edit(id);
  });

export const rename: RenameHandler<Branch> = ({ id, name }) =>
  enqueue(() => save(client.rename(id, { name }), `Renamed to “${name.trim()}”.`));

export const remove = (items: Item[], onDelete: DeleteRequest['onDelete']) =>
  enqueue(async () => {
    const ids = items.map(({ id }) => id);
    const rowIndex = tree().indexOf(ids[0] ?? null) ?? 0;
    await save(client.delete({ ids, onDelete }), `Deleted ${describe(items)}.`);
    tree().select(tree().at(rowIndex) ?? tree().lastNode);
  });

async function move(nodes: Node[], target: Target): Promise<void> {
  const items = nodes.map(({ data }) => data);
  await save(client.move({ ids: items.map(({ id }) => id), target }), `Moved ${describe(items)}.`);
  tree().setSelection({ ids: items, anchor: items[0] ?? null, mostRecent: items.at(-1) ?? null });
}

export const drop: MoveHandler<Branch> = ({ dragNodes, parentNode }) => {
  const target = targetOfDrop(parentNode ?? tree().root, tree().dragDestinationIndex);
  return enqueue(() => move(inOrder(dragNodes), target));
};

export const step = (direction: Direction) =>
  enqueue(async () => {
    if (state.search) throw new Error('Clear the search to move nodes.');
    const nodes = inOrder(tree().selectedNodes);
    const target = targetOfStep(nodes, direction);
    if (!target) return;
    if ('parent' in target) tree().open(target.parent);
    await move(nodes, target);
    tree().scrollTo(nodes[0] ?? null);
  });
