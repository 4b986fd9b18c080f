/** What `syncTree` tells its caller. */
import type { Entry } from '../../plan/operations.js';
import { groupBy } from '../../store/lists.js';
import type { Row } from '../../store/place.js';
import { valueKey } from '../../store/values.js';
import type { Reshaping } from './matching.js';

interface SyncPlan {
  /** The stored rows, in tree order. */
  readonly rows: readonly Row[];
  readonly hidden: ReadonlySet<Row>;
  /** The listed nodes and those that are kept, in their new tree order. */
  readonly entries: Entry[];
  readonly ids: Record<'inserted' | 'modified' | 'moved' | 'deleted', unknown[]>;
}

/** A node is reordered if its rank changes among the siblings that stay. So a new or deleted sibling reorders none. */
function reorderedIds(reshaping: Reshaping, { rows, hidden, entries, ids }: SyncPlan): unknown[] {
  const planned = entries.map(({ row }) => row);

  const moved = new Set(ids.moved);
  const staying = new Set(planned.filter((row) => row.treeInfo && !moved.has(row._id) && !hidden.has(row)));
  const parentKeyOf = (row: Row) => valueKey(reshaping.context.store.layout.parentIdOf(row));
  const ranksIn = (some: readonly Row[]) =>
    new Map([...groupBy(some, parentKeyOf).values()].flatMap((family) => family.map((row, rank) => [row, rank])));
  const [before, after] = [ranksIn(rows.filter((row) => staying.has(row))), ranksIn([...staying])];
  return [...staying].filter((row) => before.get(row) !== after.get(row)).map((row) => row._id);
}

export function reportOf(reshaping: Reshaping, plan: SyncPlan, hasDetails: boolean | undefined) {
  const { inserted, modified, moved, deleted } = plan.ids;
  return {
    insertedCount: inserted.length,
    modifiedCount: modified.length,
    movedCount: moved.length,
    deletedCount: deleted.length,
    ...(hasDetails && { ids: { inserted, modified, moved, reordered: reorderedIds(reshaping, plan), deleted } }),
  };
}
