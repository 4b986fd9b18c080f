/** An upsert that matches nothing is an insert, which the server carries out from the caller's own command. */
import { omit, overlaps, type Row, withPaths } from '../store/values.js';
import type { Change } from './change.js';
import { type Edit, seededBy, type Update, withFields } from './edit.js';
import { Insertion } from './insertion.js';
import { matchingNothing } from './match.js';
import type { Transition } from './rules.js';

interface UpsertRequest<Result> {
  readonly filter: Row;
  readonly edit: Edit;
  readonly options: Row;
  send(filter: Row, update: Update, options: Row): Promise<{ result: Result }>;
}

/** The new node, as far as it can be told in advance, which is enough to place it. */
export function newRowOf({ filter, edit }: Pick<UpsertRequest<unknown>, 'filter' | 'edit'>): Row {
  const onInsert = (edit.update as Row).$setOnInsert;
  const values = Object.entries(edit.values).filter(([, value]) => value !== undefined || edit.kind !== 'replacement');
  const known = Object.entries({ ...edit.defaults, ...seededBy(filter), ...onInsert, ...Object.fromEntries(values) });
  return omit(withPaths({}, Object.fromEntries(known.filter(([path]) => !path.includes('$')))), 'treeInfo');
}

export async function upsert<Result>(
  change: Change,
  request: UpsertRequest<Result>,
): Promise<{ result: Result; transitions: Transition[]; rowNow: () => Row }> {
  const { layout, driver } = change.store;
  const row = newRowOf(request);
  const generated = row._id === undefined ? { _id: new driver.ObjectId() } : {};
  Object.assign(row, generated);
  let result: Result | undefined;
  const send = async () => {
    // The scope that was planned for is set, in case the server reads more from the filter than `seededBy` does.
    const written = Object.keys({ ...request.edit.values, ...(request.edit.update as Row).$setOnInsert });
    const scope = Object.entries(layout.scopeOf(layout.treeOf(row))).filter(
      ([field]) => !written.some((path) => overlaps(path, field)),
    );
    const fields = {
      ...generated,
      ...Object.fromEntries(scope),
      [layout.parentField]: row[layout.parentField],
      treeInfo: row.treeInfo,
    };
    const update = withFields(layout, request.edit, row, row.treeInfo ? fields : omit(fields, 'treeInfo'));
    // It must not turn into an update of a node that a plain update has brought into the filter meanwhile.
    ({ result } = await request.send(matchingNothing(request.filter), update, change.writeOptions(request.options)));
  };
  const insertion = new Insertion(change, { rows: [row], options: request.options, send });
  await insertion.run();
  return { result: result as Result, transitions: insertion.transitions, rowNow: () => row };
}
