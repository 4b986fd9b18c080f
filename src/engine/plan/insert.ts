import { cycle, locate, scopeMismatch } from '../../errors.js';
import { spacingAt } from '../../keys/sort-key.js';
import type { Layout } from '../store/layout.js';
import { assertWithinLimits, type Row } from '../store/place.js';
import { valueKey } from '../store/values.js';
import type { Draft } from './draft.js';
import { DraftNode } from './draft-node.js';
import { AlreadyThere, type Effect, type InsertOperation } from './operations.js';
import { spotsOf } from './siblings.js';
import { lastUnder, place, reportNesting } from './targets.js';
import { planBareRows } from './unbuilt.js';

interface Relations {
  /** The indexes of the rows whose parent is not among them. */
  readonly tops: number[];
  /** By a row's index, those of its children. */
  readonly children: number[][];
  readonly indexOf: Map<string, number>;
}

const ALONE: Relations = { tops: [0], children: [], indexOf: new Map() };
const knownRelations = new WeakMap<readonly Row[], Relations>();

/** Worked out once, as a large import is planned several times. */
export function relationsOf(layout: Layout, { rows, target }: InsertOperation): Relations {
  const known = rows.length === 1 ? ALONE : knownRelations.get(rows);
  if (known) return known;
  const relations: Relations = { tops: [], children: [], indexOf: new Map() };
  const { tops, children, indexOf } = relations;
  for (let index = rows.length - 1; index >= 0; index--) indexOf.set(valueKey(rows[index]?._id), index);
  for (const [index, row] of rows.entries()) {
    const parent = target && index === 0 ? undefined : indexOf.get(valueKey(layout.parentIdOf(row)));
    if (parent === undefined) tops.push(index);
    else if (!children[parent]?.push(index)) children[parent] = [index];
  }
  knownRelations.set(rows, relations);
  return relations;
}

/** `as` is what the rows are sent as, where the effect's own operation cannot insert. */
export function planInsert(draft: Draft, operation: InsertOperation, effect: Effect, as?: InsertOperation): void {
  const { layout, slice, settings } = draft;
  const { rows, target, unless, describe } = operation;
  if (target || operation.needsBuiltTree) for (const tree of layout.treesOf(rows)) draft.requireBuilt(tree);
  const [rival] = unless ? slice.ask('rival', { filter: unless, options: { limit: 1 } }) : [];
  if (rival) throw new AlreadyThere(rival._id);
  // The server will refuse an id that is taken, and until then nothing else may mistake the one node for the other.
  if (draft.find(rows[0]?._id)) effect.needsOwnBatch = true;

  const { tops, children, indexOf } = relationsOf(layout, operation);
  const nodes: (DraftNode | undefined)[] = new Array(rows.length);
  const isBare = (row: Row) => slice.strayIn(layout.treeOf(row)) !== undefined;
  const placed = tops.filter((index) => !isBare(rows[index] as Row));
  let at = 0;
  try {
    for (at of placed) {
      const row = rows[at] as Row;
      nodes[at] = place(
        draft,
        { row, tree: layout.treeOf(row) },
        target ?? lastUnder(undefined),
        effect.operation.hiding,
      );
    }
    const placedNodes = placed.map((index) => nodes[index] as DraftNode);
    const spots = settings.reportsMoves ? spotsOf(draft, placedNodes) : undefined;
    if (slice.wants.size > 0 && rows.length > 1) return;

    for (at of placed) {
      const [row, node] = [rows[at] as Row, nodes[at] as DraftNode];
      const parent = node.parent as DraftNode;
      const where = draft.placeOf(node);
      if (layout.treeOf(row).key !== where.tree.key) throw scopeMismatch(row._id, parent.id);
      assertWithinLimits(where, settings.maxDepth);
      const spacing = spacingAt(where.ids.length, settings.gaps);
      for (const below of children[at] ?? []) {
        // Several rows have a batch to themselves, so no list need show these.
        const child = new DraftNode(rows[below]?._id, rows[below]);
        [child.parent, child.position] = [node, BigInt(++node.childCountChange * spacing)];
        nodes[below] = child;
        placed.push(below);
      }
      if (!settings.reportsNestings && !settings.reportsMoves) continue;
      const child = { ...row, [layout.parentField]: parent.id };
      reportNesting(draft, effect, node, child);
      const rank = Number(node.position) / spacingAt(where.ids.length - 1, settings.gaps);
      const to = spots?.get(node) ?? { parentId: parent.id, index: rank - 1 };
      if (spots && (at === 0 || !operation.namesOnlyFirst)) effect.moves.push({ row: child, node, from: null, to });
    }

    // No walk from a stored parent has reached such a row.
    at = rows.findIndex((row, index) => !nodes[index] && !isBare(row));
    const lost = rows[at];
    if (lost) {
      const parent = rows[indexOf.get(valueKey(layout.parentIdOf(lost))) as number] as Row;
      throw (layout.treeOf(parent).key === layout.treeOf(lost).key ? cycle : scopeMismatch)(lost._id, parent._id);
    }
  } catch (error) {
    throw describe ? locate(error, describe(at)) : error;
  }
  const bare = rows.filter((_, index) => !nodes[index]).map((row) => ({ row }));
  planBareRows(draft, bare, effect);
  for (const [index, row] of rows.entries()) effect.writes.push({ kind: 'insert', row, node: nodes[index], as });
}
