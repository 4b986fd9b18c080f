/** The `match` option of `getTree`. */

import { layoutOf } from '../model/open.js';
import { rowsOf, trust } from '../model/queries.js';
import type { Filter } from '../store/driver.js';
import { fitOneFilter } from '../store/id-lists.js';
import { uniqueBy } from '../store/lists.js';
import { PATH, SORT_KEY } from '../store/place.js';
import { type Fields, sameValue, valueKey } from '../store/values.js';
import { KEY_ORDER } from './build-query.js';
import { identityOf } from './identity.js';
import type { Read } from './read.js';
import type { Source } from './source.js';

/** The nodes that match and their ancestors, as `fetch` loads and orders them. Two queries. */
export async function search(
  source: Source,
  match: Filter,
  fetch: (read: Read, among?: Filter) => Promise<Fields[]>,
): Promise<Fields[]> {
  const layout = layoutOf(source.model);
  const all = { ...source.all, sort: KEY_ORDER };
  const matches = await rowsOf(source.query(all).and([match as never]), [PATH, SORT_KEY]);
  if (matches.length === 0) return [];
  const lineages = matches.map((row) => {
    const { ids } = layout.nodeOf(row);
    return source.topId === null ? ids : ids.slice(ids.findIndex((id) => sameValue(id, source.topId)));
  });
  const ids = uniqueBy(lineages.flat(), valueKey);
  // Where the ids are too many for a query, all nodes are read, and the others dropped below.
  const nodes = await fetch(all, fitOneFilter(ids) ? trust(source.model, { _id: { $in: ids } }) : undefined);

  // A hidden node hides the matches below it, and its ancestors must not give them away.
  const keyOf = (node: Fields) => valueKey(identityOf(node, '_id'));
  const visible = new Set(nodes.map(keyOf));
  const whole = lineages.map((ids) => ids.map(valueKey)).filter((keys) => keys.every((key) => visible.has(key)));
  const kept = new Set(whole.flat());
  return nodes.filter((node) => kept.has(keyOf(node)));
}
