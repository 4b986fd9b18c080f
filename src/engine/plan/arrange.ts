/** Operations on all that is under one node, or under the top. */

import { locate, reparentedByRawWrite } from '../../errors.js';
import type { ReadOptions } from '../store/driver.js';
import { groupBy } from '../store/lists.js';
import { type Place, type Row, SORT_KEY, subtreeOf, type Tree, tooDeep } from '../store/place.js';
import { sameValue, valueKey } from '../store/values.js';
import type { Draft } from './draft.js';
import type { DraftNode } from './draft-node.js';
import { type Edits, writeReshaped } from './implied.js';
import type { Anchor, Arrangement, ArrangeOperation, Effect, ReadOperation, SortOperation } from './operations.js';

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

/** The families, with the nodes to drop, hold every child that their parents have now. */
function regroup(
  draft: Draft,
  families: readonly Family[],
  effect: Effect,
  dropped: readonly DraftNode[] = [],
  edits: Edits = new Map(),
): void {
  const { layout, settings } = draft;
  const oldIndexes = new Map<DraftNode, number>();
  const members = settings.reportsMoves ? [...families.flatMap(({ children }) => children), ...dropped] : [];
  for (const siblings of groupBy(
    members.filter(({ parent }) => parent),
    (node) => valueKey(node.parent?.id),
  ).values()) {
    siblings.sort((a, b) => (a.position < b.position ? -1 : 1));
    for (const [index, node] of siblings.entries()) oldIndexes.set(node, index);
  }
  const spotOf = (node: DraftNode) =>
    node.parent ? { parentId: node.parent.id, index: oldIndexes.get(node) as number } : null;

  for (const node of settings.reportsMoves ? dropped : [])
    effect.moves.push({ row: node.row as Row, from: spotOf(node), to: null });
  for (const { parent, children } of settings.reportsMoves || settings.reportsNestings ? families : []) {
    for (const [index, node] of children.entries()) {
      const row = node.stored
        ? (edits.get(node)?.row ?? (node.row as Row))
        : { ...node.row, [layout.parentField]: parent.id };
      const isReparented = node.parent !== parent;
      if (isReparented && settings.reportsNestings)
        effect.nestings.push({ parent: edits.get(parent)?.row ?? draft.parentRow(parent), child: row });
      if (settings.reportsMoves && (isReparented || oldIndexes.get(node) !== index))
        effect.moves.push({ row, node, from: spotOf(node), to: { parentId: parent.id, index } });
    }
  }
  const isAsStored = ({ parent, children }: Family) =>
    children.length === parent.storedChildCount &&
    children.every((child, index) => child.parent === parent && child.position > (children[index - 1]?.position ?? 0n));
  const changed = families.filter((family) => !isAsStored(family));
  for (const node of dropped) draft.remove(node);
  for (const { parent, children } of changed) draft.setChildren(parent, children);
}

export function planSort(draft: Draft, operation: SortOperation, effect: Effect): void {
  const { top, stored } = anchorOf(draft, operation);
  const options = { sort: { ...operation.sort, [SORT_KEY]: operation.sort[SORT_KEY] ?? 1 }, allowDiskUse: true };
  const { collation } = operation;
  const filter = (collation ? draft.layout.collated() : draft.layout).childrenOf(stored);
  const rows = draft.slice.ask('sorted children', { filter, options: { ...options, ...(collation && { collation }) } });
  regroup(draft, [{ parent: top, children: rows.map((row) => draft.node(row._id, 'node')) }], effect);
}

/** The anchor, unless it is the top, and all that is under it, in tree order. */
function subtreeAt({ layout, slice }: Draft, anchor: Place, isWhole: boolean, options?: ReadOptions): Row[] {
  const $match = anchor.ids.length === 0 ? layout.inTree(anchor.tree) : layout.inSpan(subtreeOf(anchor));
  const pipeline = [{ $match }, { $sort: { [SORT_KEY]: 1 } }, ...(isWhole ? [] : [{ $project: layout.projection }])];
  return slice.ask('subtree', { pipeline, options });
}

export function withoutAnchor(subtree: readonly Row[], { parentId }: Anchor): readonly Row[] {
  return sameValue(subtree[0]?._id, parentId) ? subtree.slice(1) : subtree;
}

export function planRead(draft: Draft, operation: ReadOperation, effect: Effect): void {
  effect.rows = subtreeAt(draft, anchorOf(draft, operation).stored, true, operation.types);
}

/** Asks the caller what should be under the anchor. There is no answer while any of it has yet to be loaded. */
function askForArrangement(draft: Draft, operation: ArrangeOperation, anchor: Place) {
  const { slice, settings } = draft;
  const { known } = operation;
  const isWhole = operation.needsWholeRows || settings.reportsMoves || settings.reportsNestings;
  const isKnown = known && known.stamp === settings.previousStamp;
  const rows = isKnown ? known.rows : withoutAnchor(subtreeAt(draft, anchor, isWhole), operation);
  const compute = () => operation.arrange(rows);
  const [arrangement] = slice.wants.size > 0 ? [] : slice.ask<Arrangement | undefined>('arrangement', { compute });
  return arrangement && { ...arrangement, rows };
}

export function planArrange(draft: Draft, operation: ArrangeOperation, effect: Effect): void {
  const { maxDepth } = draft.settings;
  const { top, stored } = anchorOf(draft, operation);
  const arrangement = askForArrangement(draft, operation, stored);
  if (!arrangement) return;
  const { entries, describe, rows } = arrangement;
  const unlisted = new Set(draft.admit(rows));

  const topFamily = { parent: top, children: [] as DraftNode[], depth: stored.ids.length };
  const families: (typeof topFamily)[] = [];
  const edits: Edits = new Map();
  for (const [index, { row, parent, edit }] of entries.entries()) {
    const node = row.treeInfo ? draft.node(row._id, 'node') : draft.create(row);
    const family = families[parent ?? -1] ?? topFamily;
    if (family.depth >= Math.max(maxDepth, node.stored?.ids.length ?? 0))
      throw locate(tooDeep(node.id, maxDepth), describe(index));
    unlisted.delete(node);
    if (edit) edits.set(node, edit);
    family.children.push(node);
    families.push({ parent: node, children: [], depth: family.depth + 1 });
  }
  const dropped = [...unlisted].sort((a, b) => (b.stored as Place).ids.length - (a.stored as Place).ids.length);
  const misplaced = dropped.find(({ row = {}, parent }) => !sameValue(draft.layout.parentIdOf(row), parent?.id));
  if (misplaced) throw reparentedByRawWrite(misplaced.id);
  regroup(draft, [topFamily, ...families], effect, dropped, edits);
  effect.dropped = dropped.map((node) => node.row as Row);

  writeReshaped(
    draft,
    effect,
    families.map(({ parent }) => parent),
    dropped,
    edits,
  );
}
