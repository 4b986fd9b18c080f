/**
 * In a tree that is not built, a write stores the parent id alone. A cycle is refused all the same, and where the tree
 * has been built before, and only has stray rows, so is all else that would be.
 */
import { cycle, notFound, scopeMismatch } from '../../errors.js';
import { DEPTH, PATH, type Row, SORT_KEY, tooDeep } from '../store/place.js';
import { sameValue, valueKey } from '../store/values.js';
import type { Draft } from './draft.js';
import type { Effect, Spot } from './operations.js';

/** A row with the parent that it is to have, and as it is stored unless it is new. */
interface BareRow {
  readonly row: Row;
  readonly stored?: Row;
}

/** Nearest first, as far as the parent ids lead. */
function ancestorsOf({ layout, slice, bareRows }: Draft, row: Row): Row[] {
  const ancestors = new Set<Row>();
  for (let id = layout.parentIdOf(row); id !== null; ) {
    if (sameValue(id, row._id)) throw cycle(row._id, layout.parentIdOf(row));
    const ancestor = bareRows.get(valueKey(id)) ?? slice.row(id);
    if (!ancestor || ancestors.has(ancestor)) break;
    ancestors.add(ancestor);
    id = layout.parentIdOf(ancestor);
  }
  return [...ancestors];
}

/** How many levels lie below a stored row, going by the paths that its descendants have. */
function heightOf({ layout, slice }: Draft, { _id, treeInfo, ...row }: Row): number {
  if (!treeInfo?.childCount) return 0;
  const below = { $match: { ...layout.inTree(layout.treeOf(row)), [PATH]: _id } };
  const pipeline = [below, { $group: { _id: null, depth: { $max: `$${DEPTH}` } } }];
  const [deepest] = slice.ask<{ depth: number }>(`height ${valueKey(_id)}`, { pipeline });
  return deepest ? deepest.depth - treeInfo.depth : 0;
}

/** A row without a key counts as the last child. */
function spotOf({ layout, slice }: Draft, row: Row, sortKey?: string): Spot {
  const parentId = layout.parentIdOf(row);
  const siblings = { ...layout.inTree(layout.treeOf(row)), [layout.parentField]: layout.exactly(parentId) };
  const earlier = sortKey ? { [SORT_KEY]: { $lt: sortKey } } : { _id: { $ne: row._id } };
  const pipeline = [{ $match: { ...siblings, ...earlier } }, { $count: 'index' }];
  const [counted] = slice.ask<{ index: number }>(`index ${valueKey(row._id)} ${valueKey(parentId)}`, { pipeline });
  return { parentId, index: counted?.index ?? 0 };
}

export function planBareRows(draft: Draft, bare: readonly BareRow[], effect: Effect): void {
  const { layout, slice, settings } = draft;
  for (const { row } of bare) {
    draft.bareRows.set(valueKey(row._id), row);
    draft.version++;
  }
  for (const { row, stored } of bare) {
    const [tree, parentId] = [layout.treeOf(row), layout.parentIdOf(row)];
    // A lease must know whether the id is taken, as it takes rows without a stamp back by id.
    if (!settings.canAbort && !stored) slice.row(row._id);
    const ancestors = ancestorsOf(draft, row);
    const placed = { filter: { ...layout.inTree(tree), [SORT_KEY]: { $gt: '' } }, options: { limit: 1 } };
    if (slice.ask(`placed ${tree.key}`, placed).length === 0) continue;

    const [parent = null] = ancestors;
    if (parentId !== null && !parent) throw notFound('parent', parentId);
    if (parent && layout.treeOf(parent).key !== tree.key) throw scopeMismatch(row._id, parentId);
    const goesDeeper = ancestors.length > (stored?.treeInfo?.depth ?? -1);
    if (goesDeeper && ancestors.length + (stored ? heightOf(draft, stored) : 0) >= settings.maxDepth)
      throw tooDeep(row._id, settings.maxDepth);
    if (settings.reportsNestings) effect.nestings.push({ parent, child: row });
    if (!settings.reportsMoves) continue;
    const from = stored ? spotOf(draft, stored, stored.treeInfo?.sortKey) : null;
    effect.moves.push({ row, from, to: spotOf(draft, row) });
    effect.needsOwnBatch = true;
  }
}
