import { type Row, valueKey } from '../store/values.js';
import { type Change, type Context, runChange } from './change.js';
import { Insertion, type InsertRequest } from './insertion.js';
import { announce } from './rules.js';

/** Inserts any number of rows, in any order, as one change. */
export async function insertRows(context: Context, request: InsertRequest): Promise<void> {
  const { layout } = context.store;
  const { rows, patience } = request;
  if (rows.length === 0) return;
  const parentIds = rows.map((row) => row[layout.parentField]);
  const forgetPlaces = () => {
    for (const [index, row] of rows.entries()) {
      row[layout.parentField] = parentIds[index];
      if (row.treeInfo) delete row.treeInfo;
    }
  };
  const insert = async (change: Change) => {
    forgetPlaces();
    const insertion = new Insertion(change, request);
    await insertion.run();
    return insertion.transitions;
  };
  try {
    const transitions = await runChange(context, layout.treesOf(rows), insert, { patience });
    if (!context.rules.afterMove) return;
    const byId = new Map(rows.map((row) => [valueKey(row._id), row]));
    announce(context, transitions, (row) => byId.get(valueKey(row._id)) as Row);
  } catch (error) {
    forgetPlaces();
    throw error;
  }
}
