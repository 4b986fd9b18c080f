/** Which stored field a file's ids stand for, where the call does not say. */
import { BadCall } from '../failure.js';
import { DEFAULT_KEY } from '../read/columns.js';
import type { Entry } from '../read/entries.js';
import type { ParsedFile } from '../read/index.js';
import type { Fields } from '../read/sheet.js';
import type { Trees } from './open.js';
import { fromText, type PlainType, toText } from './types.js';

const IDS_PER_QUERY = 10_000;

/** How many of the entries have their id stored in this field, and how many of those under the same name. */
async function overlap({ nodes, filter }: Trees, entries: readonly Entry[], field: string, type: PlainType) {
  const counts = { shared: 0, alike: 0 };
  for (let start = 0; start < entries.length; start += IDS_PER_QUERY) {
    const some = entries.slice(start, start + IDS_PER_QUERY);
    const names = new Map(some.map(({ id, fields }) => [id, toText(fields.name)]));
    const $in = some.flatMap(({ id = '' }) => fromText(id, type) ?? []);
    const projection = { [field]: 1, name: 1 };
    for await (const row of nodes.find({ ...filter, [field]: { $in } } as Fields, { projection })) {
      counts.shared++;
      if (names.get(toText(row[field])) === toText(row.name)) counts.alike++;
    }
  }
  return counts;
}

/** `_id` for an export of this very tree, whose nodes would otherwise all be inserted a second time. */
export async function keyFor(trees: Trees, { columns, entries }: ParsedFile, type: PlainType): Promise<string> {
  if (columns.id !== '_id') return DEFAULT_KEY;
  const byId = await overlap(trees, entries, '_id', type);
  if (byId.shared === 0) return DEFAULT_KEY;
  if (type === 'ObjectId' || type === 'UUID') return '_id';

  // Another tree may well have the same numbers or slugs, and an earlier import of its export has stored them as keys.
  const withoutKeys = entries.filter(({ fields }) => fields[DEFAULT_KEY] === undefined);
  const byKey = await overlap(trees, withoutKeys, DEFAULT_KEY, 'text');
  if (byKey.alike > 0 && byKey.alike >= byId.alike) return DEFAULT_KEY;
  if (byId.alike > 0) return '_id';
  throw new BadCall(
    'Some of the ids in the file are stored here, but all under other names. ' +
      `Pass --key _id if they are the same nodes, and --key ${DEFAULT_KEY} if they are not.`,
  );
}
