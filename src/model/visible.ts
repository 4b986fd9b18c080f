/** Which stored nodes the application can see. Its query middleware may hide another tenant's, or deleted ones. */
import { notFound, TreeError } from '../errors.js';
import { chunks } from '../store/lists.js';
import type { Row } from '../store/place.js';
import { IDS_PER_QUERY, Reader } from '../store/reader.js';
import { type Fields, valueKey } from '../store/values.js';
import type { CallOptions } from './arguments.js';
import type { AnyModel } from './internals.js';
import { baseModelOf, layoutOf, openStore } from './open.js';

/** Those of the rows that the model's own `find` leaves out. */
export async function hiddenAmong(model: AnyModel, rows: readonly Row[], { session }: CallOptions): Promise<Set<Row>> {
  const layout = layoutOf(model);
  const visible = new Set<string>();
  for (const some of chunks(rows, IDS_PER_QUERY)) {
    const conditions = { ...layout.inAnyOf(layout.treesOf(some)), _id: { $in: some.map((row) => row._id) } };
    // Under $and, as a hook may replace a condition on the scope.
    const $and = Object.entries(conditions).map(([path, condition]) => ({
      [path]: model.base.trusted(condition as Fields),
    }));
    const options = { batchSize: some.length + 1, ...(session !== undefined && { session }) };
    for (const { _id } of await model.find({ $and }, { _id: 1 }, options).lean()) visible.add(valueKey(_id));
  }
  return new Set(rows.filter((row) => !visible.has(valueKey(row._id))));
}

/** "It is in another tree" would tell a tenant that somebody else's node exists, so a hidden one is not found. */
export async function withoutTellingOfHidden(model: AnyModel, error: unknown): Promise<unknown> {
  if (!(error instanceof TreeError) || error.code !== 'TREE_SCOPE_MISMATCH') return error;
  try {
    const rows = await new Reader(await openStore(model), undefined).byIds(error.ids.filter((id) => id != null));
    const [hidden] = await hiddenAmong(baseModelOf(model), [...rows.values()], { session: null });
    const { code, message, ids } = hidden ? notFound('node', hidden._id) : error;
    return Object.assign(error, { code, message, ids });
  } catch {
    return error;
  }
}
