/** Operations on all that is under one node, or under the top. */
import { invalidOption, locate, notFound, scopeMismatch } from '../errors.js';
import { EXACT_TYPES } from '../store/driver.js';
import { groupBy } from '../store/lists.js';
import { type Place, type Row, SORT_KEY, subtreeOf, type Tree, tooDeep } from '../store/place.js';
import { valueKey } from '../store/values.js';
import type { Draft, DraftNode } from './draft.js';
import type { Anchor, ArrangeOperation, Effect, ReadOperation, SortOperation } from './operations.js';

interface Family {
  readonly parent: DraftNode;
  readonly children: DraftNode[];
}

function anchorOf(draft: Draft, { parentId, likelyTree }: Anchor): { top: DraftNode; stored: Place } {
  const top = parentId === null ? draft.top(likelyTree as Tree) : draft.node(parentId, 'node');
  const stored = top.stored as Place;
  draft.requireBuilt(stored.tree);
  return { top, stored };
}

/** The families hold every child that their parents have now. */
function regroup(draft: Draft, families: readonly Family[], effect: Effect): void {
  const { reportsNestings, reportsMoves } = draft.settings;
  const oldIndexes = new Map<DraftNode, number>();
  const members = families.flatMap(({ children }) => children);
  for (const siblings of groupBy(members, (node) => valueKey(node.parent?.id)).values()) {
    siblings.sort((a, b) => (a.position < b.position ? -1 : 1));
    for (const [index, node] of siblings.entries()) oldIndexes.set(node, index);
  }
  for (const { parent, children } of families) {
    for (const [index, node] of children.entries()) {
      const [row, from] = [node.row as Row, { parentId: node.parent?.id, index: oldIndexes.get(node) as number }];
      const isReparented = node.parent !== parent;
      if (isReparented && reportsNestings) effect.nestings.push({ parent: draft.parentRow(parent), child: row });
      if ((isReparented || from.index !== index) && reportsMoves)
        effect.moves.push({ row, node, from, to: { parentId: parent.id, index } });
    }
  }
  for (const { parent, children } of families) draft.setChildren(parent, children);
}

export function planSort(draft: Draft, operation: SortOperation, effect: Effect): void {
  const { top, stored } = anchorOf(draft, operation);
  const options = { sort: { ...operation.sort, [SORT_KEY]: operation.sort[SORT_KEY] ?? 1 }, allowDiskUse: true };
  const rows = draft.slice.ask('sorted children', { filter: draft.layout.childrenOf(stored), options });
  regroup(draft, [{ parent: top, children: rows.map((row) => draft.node(row._id, 'node')) }], effect);
}

export function planRead(draft: Draft, operation: ReadOperation, effect: Effect): void {
  const { stored } = anchorOf(draft, operation);
  const pipeline = [{ $match: draft.layout.inSpan(subtreeOf(stored)) }, { $sort: { [SORT_KEY]: 1 } }];
  effect.rows = draft.slice.ask('subtree', { pipeline, options: EXACT_TYPES });
}

export function planArrange(draft: Draft, operation: ArrangeOperation, effect: Effect): void {
  const { layout, slice, settings } = draft;
  const { top, stored } = anchorOf(draft, operation);
  const filter = top.id === null ? layout.inTree(stored.tree) : layout.inSpan(subtreeOf(stored));
  const nodes = new Set(slice.ask('descendants', { filter }).map((row) => draft.node(row._id, 'node')));
  if (slice.wants.size > 0) return;
  nodes.delete(top);
  const unlisted = new Set(nodes);
  const topFamily = { parent: top, children: [] as DraftNode[], depth: stored.ids.length };
  const families: (typeof topFamily)[] = [];

  for (const [index, { id, parent }] of operation.entries.entries()) {
    const node = draft.find(id) as DraftNode;
    if (!unlisted.delete(node)) throw locate(whyNot(draft, id, top, nodes), operation.describe(index));
    const family = families[parent ?? -1] ?? topFamily;
    if (family.depth >= Math.max(settings.maxDepth, node.stored?.ids.length ?? 0))
      throw locate(tooDeep(id, settings.maxDepth), operation.describe(index));
    family.children.push(node);
    families.push({ parent: node, children: [], depth: family.depth + 1 });
  }
  if (unlisted.size > 0) {
    const ids = [...unlisted].map((node) => node.id);
    const message = `arrangeTree() must list every node, but leaves out ${ids.length}, such as ${ids[0]}. Load the tree again.`;
    throw invalidOption(message, ids);
  }
  regroup(draft, [topFamily, ...families], effect);
}

function whyNot(draft: Draft, id: unknown, top: DraftNode, nodes: ReadonlySet<DraftNode | undefined>): Error {
  if (nodes.has(draft.find(id))) return invalidOption(`Node ${id} is listed twice. List each node once.`, [id]);
  const row = draft.slice.row(id);
  if (!row) return notFound('node', id);
  if (draft.layout.treeOf(row).key !== top.stored?.tree.key) return scopeMismatch(id, top.id ?? [...nodes][0]?.id);
  const message = `Node ${id} is not a descendant of ${top.id}. Arrange from an ancestor of both, or use moveTo().`;
  return invalidOption(message, [id, top.id]);
}
