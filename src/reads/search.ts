/** The `match` option of `getTree`. */
import { layoutOf } from '../model/open.js';
import type { Filter } from '../store/driver.js';
import { uniqueBy } from '../store/lists.js';
import { PATH, SORT_KEY } from '../store/place.js';
import { type Fields, sameValue, valueKey } from '../store/values.js';
import { afterFinding, KEY_ORDER, rowsOf } from './build-query.js';
import { identityOf } from './identity.js';
import type { Source } from './source.js';

/** The nodes that match and their ancestors, as `fetch` loads and orders them. Two queries. */
export async function search(
  source: Source,
  match: Filter,
  fetch: (filter: Fields) => Promise<Fields[]>,
): Promise<Fields[]> {
  const layout = layoutOf(source.model);
  const matches = await rowsOf(source.query({ ...source.all, sort: afterFinding(KEY_ORDER) }).and([match as never]), [
    PATH,
    SORT_KEY,
  ]);
  if (matches.length === 0) return [];
  const lineages = matches.map((row) => {
    const { ids } = layout.nodeOf(row);
    return source.topId === null ? ids : ids.slice(ids.findIndex((id) => sameValue(id, source.topId)));
  });
  const nodes = await fetch({ _id: { $in: uniqueBy(lineages.flat(), valueKey) } });

  // A hidden node hides the matches below it, and its ancestors must not give them away.
  const keyOf = (node: Fields) => valueKey(identityOf(node, '_id'));
  const visible = new Set(nodes.map(keyOf));
  const whole = lineages.map((ids) => ids.map(valueKey)).filter((keys) => keys.every((key) => visible.has(key)));
  const kept = new Set(whole.flat());
  return nodes.filter((node) => kept.has(keyOf(node)));
}
