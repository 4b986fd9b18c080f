import { type Row, valueKey } from '../store/values.js';
import { type Change, type Context, runChange } from './change.js';
import { Insertion, type InsertRequest } from './insertion.js';
import { appendAgain, rememberAppend } from './repeat-append.js';
import { announce } from './rules.js';

/** Inserts any number of rows, in any order, as one change. */
export async function insertRows(context: Context, request: InsertRequest): Promise<void> {
  const { layout } = context.store;
  const { rows, patience, isPlainAppend } = request;
  if (rows.length === 0) return;
  const last = rows.at(-1) as Row;
  const parentIds = rows.map((row) => row[layout.parentField]);
  const forgetPlaces = () => {
    for (const [index, row] of rows.entries()) {
      row[layout.parentField] = parentIds[index];
      if (row.treeInfo) delete row.treeInfo;
    }
  };
  const insert = async (change: Change) => {
    forgetPlaces();
    if (isPlainAppend && rows.length === 1 && (await appendAgain(change, last, request.options))) return [];
    const insertion = new Insertion(change, request);
    await insertion.run();
    return insertion.transitions;
  };
  try {
    const transitions = await runChange(context, layout.treesOf(rows), insert, { patience });
    if (isPlainAppend) rememberAppend(context.store, last);
    if (!context.rules.afterMove) return;
    const byId = new Map(rows.map((row) => [valueKey(row._id), row]));
    announce(context, transitions, (row) => byId.get(valueKey(row._id)) as Row);
  } catch (error) {
    forgetPlaces();
    throw error;
  }
}
