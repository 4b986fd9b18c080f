/** Inserts rows that succeed or fail one by one, in as few changes as their failures allow. */
import { TreeError } from '../errors.js';
import { groupBy } from '../store/lists.js';
import { type Row, valueKey } from '../store/values.js';
import { type Context, isAboutTheNodes } from './change.js';
import { insertRows } from './insert.js';
import type { InsertRequest } from './insertion.js';

export interface EachRequest extends Pick<InsertRequest, 'rows' | 'options' | 'patience'> {
  readonly stopAtFailure?: boolean;
  /** For rows that belong together, as opposed to those of separate calls. */
  readonly skipsDescendants?: boolean;
  /** Called for each row that was tried, as soon as its fate is known. */
  settle(row: Row, error?: unknown): void;
}

/** Parents must come before their children. A failure that is not about some row is thrown. */
export async function insertEach(context: Context, request: EachRequest): Promise<void> {
  const { stopAtFailure, settle } = request;
  const { layout } = context.store;
  const [inserted, failed] = [new Set<string>(), new Set<string>()];
  let hasFailure = false;
  const fail = (row: Row, error: unknown) => {
    hasFailure = true;
    if (!inserted.has(valueKey(row._id))) failed.add(valueKey(row._id));
    settle(row, error);
  };
  // The parent may exist all the same, if a duplicate _id is why it failed.
  const hasLiveParent = (row: Row) => {
    const parentId = layout.parentIdOf(row);
    if (!request.skipsDescendants || !failed.has(valueKey(parentId))) return true;
    fail(
      row,
      new TreeError('TREE_NODE_NOT_FOUND', `Node ${row._id} was skipped, because its parent ${parentId} failed.`, [
        parentId,
      ]),
    );
    return false;
  };

  const attempt = async (candidates: readonly Row[]): Promise<void> => {
    if (stopAtFailure && hasFailure) return;
    const rows = candidates.filter(hasLiveParent);
    try {
      await insertRows(context, { ...request, rows });
    } catch (error) {
      const endsTransaction = context.session?.inTransaction() && !(error instanceof TreeError);
      if (endsTransaction || !isAboutTheNodes(error)) throw error;
      if (rows.length === 1) return fail(rows[0] as Row, error);
      await attempt(rows.slice(0, rows.length >> 1));
      return attempt(rows.slice(rows.length >> 1));
    }
    for (const row of rows) {
      inserted.add(valueKey(row._id));
      settle(row);
    }
  };
  await attempt(request.rows);
}

/** The rows with every parent ahead of its children, and siblings in their given order. */
export function parentsFirst(rows: readonly Row[], parentIdOf: (row: Row) => unknown): Row[] {
  const ids = new Set(rows.map((row) => valueKey(row._id)));
  const childrenOf = groupBy(rows, (row) => (ids.has(valueKey(parentIdOf(row))) ? valueKey(parentIdOf(row)) : ''));
  const ordered = new Set(childrenOf.get(''));
  for (const row of ordered) for (const child of childrenOf.get(valueKey(row._id)) ?? []) ordered.add(child);
  // Rows in a cycle come last, and fail there.
  return [...new Set([...ordered, ...rows])];
}
