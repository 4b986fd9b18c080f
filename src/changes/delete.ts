/** Deletes the nodes that a filter matches, and deals with their children as `onDelete` says. */
import { TreeError } from '../errors.js';
import { Contention } from '../lock/waiting.js';
import { unchangedSince } from '../plan/stamps.js';
import { anyOf, type Layout } from '../store/layout.js';
import { chunks, groupBy, uniqueBy } from '../store/lists.js';
import { contains, type Node, type Place, parentOf, placeKey, subtreeOf, type Tree, topOf } from '../store/place.js';
import { inTreeOrder, RANGES_PER_QUERY, Reader } from '../store/reader.js';
import { type Row, valueKey } from '../store/values.js';
import { type Change, type Context, runChange } from './change.js';
import { findMatches, type Match, matchingNothing, narrowed } from './match.js';
import { announce, hasRules, spotOf, type Transition, watchesMoves } from './rules.js';

export type OnDelete = 'cascade' | 'reparent' | 'makeRoots' | 'restrict';

export interface DeleteRequest<Result> extends Match {
  readonly strategy: OnDelete;
  /** Sends the caller's own command. For `many`, its result must be that of a `deleteMany`. */
  send(filter: Row, options: Row): Promise<{ result: Result; isMatched: boolean }>;
}

/** The nodes that are not below another of them. */
function outermost(ordered: readonly Node[]): Node[] {
  const tops: Node[] = [];
  for (const node of ordered) if (tops.length === 0 || !contains(tops.at(-1) as Node, node)) tops.push(node);
  return tops;
}

/** Whole rows of the nodes and all their descendants, deepest first. */
async function subtreeRows({ store, session }: Reader, nodes: readonly Node[]): Promise<Row[]> {
  const found: Node[] = [];
  for await (const node of new Reader(store, session, true).inSpans(outermost(nodes).map(subtreeOf))) found.push(node);
  return inTreeOrder(found)
    .sort((a, b) => b.ids.length - a.ids.length)
    .map((node) => node.row);
}

/** Whether the filter asks for nothing but a scope or part of one, so that it takes whole trees. */
function takesWholeTrees(layout: Layout, { filter, many, options }: Match): boolean {
  const paths = Object.keys(filter);
  // Under a collation the filter may match more trees than it spells out.
  if (paths.length > 0 && (options.collation || layout.isCollated)) return false;
  return many && paths.every((path) => layout.scopeFields.includes(path));
}

export async function deleteNodes<Result>(context: Context, request: DeleteRequest<Result>): Promise<Result> {
  const { store, session } = context;
  const { layout } = store;
  const cascades = request.strategy === 'cascade';
  const beforeRemove = cascades ? context.rules.beforeRemove : undefined;
  if (!beforeRemove && !watchesMoves(context.rules) && takesWholeTrees(layout, request))
    return deleteTrees(context, request);

  const matchedNodes = async (reader: Reader) =>
    inTreeOrder((await findMatches(reader, request)).map((row) => layout.nodeOf(row)));
  if (beforeRemove) {
    // Hooks run once, so they run ahead of the lock, where a retry cannot take back what they write.
    const reader = new Reader(store, session);
    await beforeRemove(await subtreeRows(reader, await matchedNodes(reader)));
  }

  const findTrees = async (reader: Reader) => layout.treesOf(await findMatches(reader, request));
  const outcome = await runChange(context, findTrees, async (change) => {
    const { reader, rules } = change;
    const nodes = await matchedNodes(reader);
    const trees = layout.treesOf(nodes.map((node) => node.row));
    change.requireLocked(trees);
    await reader.requireBuilt(trees);
    if (nodes.length === 0) {
      const { result } = await request.send(matchingNothing(request.filter), change.writeOptions(request.options));
      return { result, transitions: [], removed: [] };
    }

    const transitions = cascades
      ? planCascade(change, nodes, request.many)
      : await planSurvivors(change, nodes, request);
    if (watchesMoves(rules)) {
      for (const node of nodes)
        transitions.push({ move: { row: node.row, from: await spotOf(reader, node), to: null } });
    }
    const removed = beforeRemove ? await subtreeRows(reader, nodes) : [];
    const mayBeUndone = request.strategy === 'reparent' || request.strategy === 'makeRoots';
    const result = await change.commit({
      size: nodes.length,
      transitions,
      rewrites: mayBeUndone ? nodes.map(({ id }) => ({ id, fate: 'deleted' })) : [],
      lastWord: beforeRemove && (() => beforeRemove(removed)),
      write: request.many ? async () => deleted<Result>(nodes.length) : ownDelete(change, request, nodes[0] as Node),
    });
    return { result, transitions, removed };
  });

  const { afterRemove } = context.rules;
  if (afterRemove && cascades) context.followUps.push(() => afterRemove(outcome.removed));
  announce(context, outcome.transitions);
  return outcome.result;
}

/** Deletes a node's children by cascade, whatever `onDelete` says. */
export async function deleteBelow(context: Context, id: unknown): Promise<void> {
  const { layout, collation } = context.store;
  const node = await new Reader(context.store, context.session).node(id, 'node');
  const filter = layout.childrenOf(node);
  const send = async () => ({ result: undefined, isMatched: false });
  await deleteNodes(context, { filter, options: collation, many: true, strategy: 'cascade', send });
}

function deleted<Result>(deletedCount: number): Result {
  return { acknowledged: true, deletedCount } as Result;
}

/** A single delete is sent with the caller's filter, so that it stays atomic with plain updates of that node. */
function ownDelete<Result>(change: Change, request: DeleteRequest<Result>, node: Node): () => Promise<Result> {
  change.draft.add({ kind: 'witness', id: node.id, expect: 'gone' });
  const filter = narrowed(request.filter, {
    ...change.store.layout.byId(node.tree, node.id),
    ...unchangedSince(node.row),
  });
  return async () => {
    const { result, isMatched } = await request.send(filter, change.writeOptions(request.options));
    if (!isMatched) throw new Contention();
    return result;
  };
}

function removeEach({ draft }: Change, nodes: readonly Node[]): void {
  for (const ofOneTree of groupBy(nodes, (node) => node.tree.key).values()) {
    const ids = ofOneTree.map((node) => node.id);
    draft.addForIds('remove', (ofOneTree[0] as Node).tree, ids);
  }
}

function planCascade(change: Change, nodes: readonly Node[], many: boolean): Transition[] {
  const tops = outermost(nodes);
  for (const top of tops) {
    change.draft.count(parentOf(top), -1);
    if (top.childCount !== 0) change.draft.add({ kind: 'remove', tree: top.tree, span: subtreeOf(top) });
  }
  if (many) {
    const leaves = tops.filter((top) => top.childCount === 0);
    removeEach(change, leaves);
  }
  return [];
}

async function planSurvivors(
  change: Change,
  nodes: readonly Node[],
  { strategy, many }: DeleteRequest<unknown>,
): Promise<Transition[]> {
  const { reader, draft } = change;
  const doomed = new Set(nodes.map(placeKey));
  const childrenOf = await reader.childrenOf(nodes.filter((node) => node.childCount !== 0));
  /** The node itself if it survives, or else those that take its place. */
  const heirsOf = (node: Node): Node[] =>
    doomed.has(placeKey(node)) ? (childrenOf.get(placeKey(node)) ?? []).flatMap(heirsOf) : [node];
  const firstOfLine = nodes.filter((node) => !doomed.has(placeKey(parentOf(node))));
  const bereaving = firstOfLine.filter((node) => heirsOf(node).length > 0);
  if (strategy === 'restrict' && bereaving[0]) {
    const id = heirsOf(bereaving[0])[0]?.ids.at(-2);
    throw new TreeError('TREE_HAS_CHILDREN', `Node ${id} has children. Move them, or call deleteDescendants() first.`, [
      id,
    ]);
  }
  for (const node of firstOfLine) draft.count(parentOf(node), -1);
  if (many) removeEach(change, nodes);

  const adoptions: { parent: Place; heirs: Node[] }[] = [];
  if (strategy === 'makeRoots') {
    for (const ofOneTree of groupBy(bereaving, (node) => node.tree.key).values()) {
      const parent = topOf((ofOneTree[0] as Node).tree);
      const heirs = inTreeOrder(ofOneTree.flatMap(heirsOf));
      const last = await reader.lastPosition(parent);
      for (const [index, heir] of heirs.entries()) draft.move(heir, parent, last + BigInt(index + 1));
      adoptions.push({ parent, heirs });
    }
  } else {
    const parents = uniqueBy(bereaving.map(parentOf), placeKey);
    const families = await reader.childrenOf(parents);
    for (const parent of parents) {
      const family = families.get(placeKey(parent)) ?? [];
      draft.order(parent, family.flatMap(heirsOf));
      adoptions.push({ parent, heirs: family.filter((node) => doomed.has(placeKey(node))).flatMap(heirsOf) });
    }
  }
  if (!hasRules(change.rules)) return [];
  const parentRows = await reader.byIds(adoptions.flatMap(({ parent }) => parent.ids.slice(-1)));
  return adoptions.flatMap(({ parent, heirs }) =>
    heirs.map((heir) => ({
      nesting: { parent: parentRows.get(valueKey(parent.ids.at(-1))) ?? null, child: heir.row },
    })),
  );
}

/** No node of a tree that goes whole needs a look. */
function deleteTrees<Result>(context: Context, { filter }: DeleteRequest<Result>): Promise<Result> {
  const { store } = context;
  let trees: readonly Tree[] = store.layout.treesOf([]);
  const findTrees = async (reader: Reader) => {
    trees = await reader.trees(filter);
    return trees;
  };
  return runChange(context, findTrees, async (change) => {
    await change.reader.requireBuilt(trees);
    let count = 0;
    for (const some of chunks(trees, RANGES_PER_QUERY)) {
      count += await change.reader.count(anyOf(some.map((tree) => store.layout.inTree(tree))));
    }
    for (const tree of trees) change.draft.add({ kind: 'remove', tree });
    await change.commit({ size: count });
    return deleted<Result>(count);
  });
}
