/** Decides what becomes of the stored nodes that nested input leaves out. */

import { hasHiddenDescendant } from '../../engine/plan/hidden.js';
import type { Entry } from '../../engine/plan/operations.js';
import { groupBy } from '../../engine/store/lists.js';
import type { Row } from '../../engine/store/place.js';
import { valueKey } from '../../engine/store/values.js';
import { invalidOption } from '../../errors.js';
import type { Missing, Reshaping } from './matching.js';

/** `item` is the node's index in the input, unless it is kept without being listed. */
export type Placed = Entry & { readonly item?: number };

/**
 * A parent's children in their new order. Those that are `fixed` keep their slots, and the listed ones that it had fill
 * the other slots in the input's order. A newcomer goes before the next of those, or else last.
 */
function inSlots(stored: readonly Row[], listed: readonly Row[], fixed: ReadonlySet<Row>): Row[] {
  const had = new Set(stored);
  const movable = listed.filter((row) => !fixed.has(row));
  const stays = new Set(movable);
  const children: Row[] = [];
  let next = 0;
  for (const row of stored) {
    if (fixed.has(row)) children.push(row);
    if (!stays.has(row)) continue;
    do children.push(movable[next] as Row);
    while (!had.has(movable[next++] as Row));
  }
  return children.concat(movable.slice(next));
}

/**
 * All that is to be under the call's parent, in tree order, and the ids of the visible nodes that are deleted. Hidden
 * nodes stay with their subtrees, and with `keep` so do the others.
 */
export function withUnlisted(
  reshaping: Reshaping,
  listed: readonly Entry[],
  rows: readonly Row[],
  hidden: ReadonlySet<Row>,
  missing: Missing,
) {
  const { call, parentId, context } = reshaping;
  const items = new Map(listed.map(({ row }, item) => [row, item]));
  const unlisted = rows.filter((row) => !items.has(row));
  if (unlisted.length === 0 && hidden.size === 0)
    return { entries: listed.map((entry, item): Placed => ({ ...entry, item })), deleted: [] };

  const parentKeyOf = (row: Row) => valueKey(context.store.layout.parentIdOf(row));
  const kept = new Map<string, Row>();
  for (const row of unlisted)
    if (missing === 'keep' || hidden.has(row) || kept.has(parentKeyOf(row))) kept.set(valueKey(row._id), row);
  const deleted = unlisted.map((row) => row._id).filter((id) => !kept.has(valueKey(id)));
  if (missing === 'fail' && deleted.length > 0) {
    const advice =
      call === 'syncTree'
        ? "Load the tree again, or set the option missing to 'keep' or 'delete'."
        : 'Load the tree again.';
    throw invalidOption(
      `${call}() must list every node, but leaves out ${deleted.length}, such as ${deleted[0]}. ${advice}`,
      deleted,
    );
  }
  const storedFamilies = groupBy(rows, parentKeyOf);
  const bereaved = deleted.find((id) => storedFamilies.get(valueKey(id))?.some((row) => kept.has(valueKey(row._id))));
  if (bereaved !== undefined) throw hasHiddenDescendant(bereaved);

  const listedFamilies = groupBy(listed, ({ parent }) =>
    valueKey(parent === undefined ? parentId : listed[parent]?.row._id),
  );
  const fixed = new Set([...kept.values(), ...hidden]);
  const entries: Placed[] = [];
  const addChildren = (id: unknown, parent: number | undefined) => {
    const own = listedFamilies.get(valueKey(id))?.map(({ row }) => row) ?? [];
    for (const row of inSlots(storedFamilies.get(valueKey(id)) ?? [], own, fixed)) {
      const item = items.get(row);
      addChildren(row._id, entries.push({ row, parent, item, edit: listed[item ?? -1]?.edit }) - 1);
    }
  };
  addChildren(parentId, undefined);
  return { entries, deleted };
}
