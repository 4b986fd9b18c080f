/** Which stored nodes the application can see. Its query middleware may hide another tenant's, or deleted ones. */

import { notFound, TreeError } from '../errors.js';
import { chunks } from '../store/lists.js';
import type { Row } from '../store/place.js';
import { IDS_PER_QUERY, Reader } from '../store/reader.js';
import { valueKey } from '../store/values.js';
import type { CallOptions } from './arguments.js';
import type { AnyModel } from './internals/index.js';
import { baseModelOf, layoutOf, openStore } from './open.js';
import { trust } from './queries.js';
import { freshQueryOptions } from './references.js';

/** The keys of the ids that the model's own `find` returns of these rows. */
async function visibleKeys(model: AnyModel, rows: readonly Row[], { session }: CallOptions): Promise<Set<string>> {
  const layout = layoutOf(model);
  const scope = layout.inAnyOf(layout.treesOf(rows));
  // The scope stands where a hook looks for it, and again where a hook cannot replace it.
  const filter = trust(model, { ...scope, $and: [{ ...scope, _id: { $in: rows.map((row) => row._id) } }] });
  const options = { limit: rows.length, batchSize: rows.length + 1, ...freshQueryOptions(model, { session }) };
  const found = await model.find(filter, { _id: 1 }, options).lean();
  return new Set(found.map(({ _id }) => valueKey(_id)));
}

/** Those of the rows that the model's own `find` leaves out. */
export async function hiddenAmong(model: AnyModel, rows: readonly Row[], options: CallOptions): Promise<Set<Row>> {
  const hidden = new Set<Row>();
  for (let left of chunks(rows, IDS_PER_QUERY)) {
    // A hook may cap the number of results, so it is asked until it shows no more.
    for (let asked = 0; left.length > 0 && left.length !== asked; ) {
      asked = left.length;
      const visible = await visibleKeys(model, left, options);
      left = left.filter((row) => !visible.has(valueKey(row._id)));
    }
    for (const row of left) hidden.add(row);
  }
  return hidden;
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
