/** Changes that reorder or regroup many stored nodes at once. */
import { invalidOption, locate, notFound, scopeMismatch } from '../errors.js';
import { fieldsAt } from '../plan/relocate.js';
import { groupBy } from '../store/lists.js';
import {
  idAt,
  isChildOf,
  type Node,
  type Place,
  parentOf,
  placeKey,
  SORT_KEY,
  subtreeOf,
  type Tree,
  tooDeep,
  topOf,
} from '../store/place.js';
import { inTreeOrder, type Reader } from '../store/reader.js';
import { type Row, type Sort, valueKey } from '../store/values.js';
import { type Change, type Context, runChange } from './change.js';
import { announce, rowAt, type Transition } from './rules.js';

/** A stored node by id, or the top of a tree. */
export type Anchor = { readonly id: unknown } | { readonly tree: Tree };

/** A node of the caller's arrangement. Parents come before their children. */
export interface Entry {
  readonly id: unknown;
  /** The index of the parent's entry; undefined directly under the anchor. */
  readonly parent: number | undefined;
}

interface Family {
  readonly parent: Place | Node;
  readonly children: readonly Node[];
}

/** Runs `work` under the lock of the anchor's tree, which must be built. */
export function atAnchor<T>(
  context: Context,
  anchor: Anchor,
  work: (change: Change, top: Place | Node) => Promise<T>,
): Promise<T> {
  const load = async (reader: Reader) => ('id' in anchor ? reader.node(anchor.id, 'node') : topOf(anchor.tree));
  return runChange(
    context,
    async (reader) => [(await load(reader)).tree],
    async (change) => {
      const top = await load(change.reader);
      change.requireLocked([top.tree]);
      await change.reader.requireBuilt([top.tree]);
      return work(change, top);
    },
  );
}

/** `nodes` are all the members of the families, and nothing else. */
async function regroup(change: Change, nodes: readonly Node[], families: readonly Family[]) {
  const { draft, store } = change;
  const oldIndexes = new Map<Node, number>();
  for (const siblings of groupBy(inTreeOrder(nodes), (node) => placeKey(parentOf(node))).values()) {
    for (const [index, node] of siblings.entries()) oldIndexes.set(node, index);
  }
  const transitions: Transition[] = [];
  const moved = new Map<Row, Node>();
  for (const { parent, children } of families) {
    draft.order(parent, children);
    for (const [index, node] of children.entries()) {
      const from = { parentId: idAt(parentOf(node)), index: oldIndexes.get(node) as number };
      const nesting = isChildOf(node, parent) ? undefined : { parent: rowAt(parent), child: node.row };
      if (!nesting && from.index === index) continue;
      transitions.push({ nesting, move: { row: node.row, from, to: { parentId: idAt(parent), index } } });
      moved.set(node.row, node);
    }
  }
  await change.commit({ transitions });

  const childCounts = new Map(families.map(({ parent, children }) => [parent, children.length]));
  const rowNow = (row: Row) => {
    const node = moved.get(row) as Node;
    const childCount = childCounts.get(node) ?? node.childCount;
    return { ...row, ...fieldsAt(store.layout, { ...node, childCount }, draft.outcomeOf(node), row.treeInfo.stamp) };
  };
  return { transitions, rowNow };
}

export async function sortChildren(context: Context, anchor: Anchor, sort: Sort): Promise<void> {
  const { transitions, rowNow } = await atAnchor(context, anchor, async (change, parent) => {
    const options = { sort: { ...sort, [SORT_KEY]: sort[SORT_KEY] ?? 1 }, allowDiskUse: true };
    const children = await change.reader.nodes(change.store.layout.childrenOf(parent), options);
    return regroup(change, children, [{ parent, children }]);
  });
  announce(context, transitions, rowNow);
}

/** The entries must be exactly the anchor's descendants. */
export async function arrange(
  context: Context,
  anchor: Anchor,
  entries: readonly Entry[],
  describe: (index: number) => string,
): Promise<void> {
  const { transitions, rowNow } = await atAnchor(context, anchor, async (change, top) => {
    const { reader, store } = change;
    const everything = top.ids.length > 0 ? store.layout.inSpan(subtreeOf(top)) : store.layout.inTree(top.tree);
    const nodes = (await reader.nodes(everything)).filter((node) => node.sortKey !== top.sortKey);
    const unplaced = new Map(nodes.map((node) => [valueKey(node.id), node]));
    const topFamily = { parent: top, children: [] as Node[], depth: top.ids.length };
    const families: (typeof topFamily)[] = [];

    for (const [index, { id, parent }] of entries.entries()) {
      const node = unplaced.get(valueKey(id));
      if (!node) throw locate(await whyNot(reader, id, top, nodes), describe(index));
      unplaced.delete(valueKey(id));
      const family = parent === undefined ? topFamily : (families[parent] as typeof topFamily);
      if (family.depth >= Math.max(store.maxDepth, node.ids.length))
        throw locate(tooDeep(id, store.maxDepth), describe(index));
      family.children.push(node);
      families.push({ parent: node, children: [], depth: family.depth + 1 });
    }
    if (unplaced.size > 0) {
      const ids = [...unplaced.values()].map((node) => node.id);
      throw invalidOption(
        `arrangeTree() must list every node, but leaves out ${ids.length}, such as ${ids[0]}. Load the tree again.`,
        ids,
      );
    }
    return regroup(change, nodes, [topFamily, ...families]);
  });
  announce(context, transitions, rowNow);
}

async function whyNot(reader: Reader, id: unknown, top: Place, nodes: readonly Node[]): Promise<Error> {
  if (nodes.some((node) => valueKey(node.id) === valueKey(id)))
    return invalidOption(`Node ${id} is listed twice. List each node once.`, [id]);
  const [row] = (await reader.byIds([id])).values();
  if (!row) return notFound('node', id);
  if (reader.store.layout.treeOf(row).key !== top.tree.key) return scopeMismatch(id, idAt(top) ?? nodes[0]?.id);
  return invalidOption(
    `Node ${id} is not a descendant of ${idAt(top)}. Arrange from an ancestor of both, or use moveTo().`,
    [id, idAt(top)],
  );
}
