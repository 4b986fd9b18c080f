/** Helps the server to the index that reads least. */

import type { mongo } from 'mongoose';
import type { Filter, Session } from '../../engine/store/driver.js';
import { indexOfDepths, storedIndexes } from '../../engine/store/indexes.js';
import { perOwner } from '../../engine/store/lists.js';
import { serverCode } from '../../engine/store/server-errors.js';
import { type Fields, isWithin, omit, pick, type Sort } from '../../engine/store/values.js';
import { conditionsIn } from '../../mongoose/guards.js';
import type { AnyModel } from '../../mongoose/internals/index.js';
import { layoutOf, openStore } from '../../mongoose/open.js';
import { settingsOf } from '../../mongoose/settings.js';

/** How long it is believed that an index is missing. */
const MISSING_MS = 60_000;
/** The hinted index does not exist, or cannot serve the filter. */
const BAD_HINT = [2, 291];

const knownOf = perOwner(() => ({
  lacksDepthsUntil: 0,
  unique: undefined as { until: number; indexes: Promise<mongo.IndexDescriptionInfo[] | undefined> } | undefined,
}));

/**
 * Sends a read with the index of depths. The server picks an index by the first hundred results, and the scan of a whole
 * subtree may do as well for those. It is left to choose where `filter` names a field with an index of its own.
 */
export function byDepth<Result>(
  model: AnyModel,
  filter: Filter,
  options: Fields,
  send: (options: Fields) => Promise<Result>,
) {
  const { scope, parentField } = settingsOf(model);
  const known = knownOf(model.collection);
  const indexed = ['_id', '$text', ...model.schema.indexes().flatMap(([fields]) => Object.keys(fields))];
  const isTheirs = (path: string) =>
    indexed.includes(path) && !isWithin(path, 'treeInfo') && ![...scope, parentField].includes(path);
  // A server's error would end the caller's transaction.
  const isSafe =
    performance.now() >= known.lacksDepthsUntil && !(options.session as Session | undefined)?.inTransaction();
  if (!isSafe || conditionsIn(filter).some(([path]) => isTheirs(path))) return send(options);
  return send({ ...options, hint: indexOfDepths(scope) }).catch((error) => {
    if (!BAD_HINT.includes(serverCode(error) ?? 0)) throw error;
    known.lacksDepthsUntil = performance.now() + MISSING_MS;
    return send(options);
  });
}

/**
 * A sort of one parent's children, cut off where a unique index rules out any tie. That index can then serve it. Only one that
 * the schema declares is looked for, and the server is asked whether it has been built.
 */
export async function withoutNeedlessTieBreakers(
  model: AnyModel,
  sort: Sort,
  collation: mongo.CollationOptions | undefined,
): Promise<Sort> {
  const { scopeFields, parentField, isCollated } = layoutOf(model);
  const names = Object.keys(sort);
  /** How many of the sort's fields it takes to cover an index, or infinity. */
  const lengthFor = (key: object) =>
    Math.max(
      1,
      ...Object.keys(omit({ ...key }, ...scopeFields, parentField)).map(
        (field) => names.indexOf(field) + 1 || Number.POSITIVE_INFINITY,
      ),
    );
  const isDeclared = ([key, { unique }]: [object, { unique?: unknown }]) => unique && lengthFor(key) < names.length;
  if (!model.schema.indexes().some(isDeclared)) return sort;

  const known = knownOf(model.collection);
  if (!known.unique || performance.now() > known.unique.until) {
    const indexes = storedIndexes(await openStore(model)).catch(() => undefined);
    known.unique = { until: performance.now() + MISSING_MS, indexes };
  }
  const rules = Object.entries({ strength: 3, ...collation });
  const rulesOutTies = (index: mongo.IndexDescriptionInfo) =>
    index.unique &&
    !index.sparse &&
    !index.partialFilterExpression &&
    (collation ? rules.every(([name, value]) => Object(index.collation)[name] === value) : !isCollated);
  const length = Math.min(
    ...((await known.unique.indexes) ?? []).filter(rulesOutTies).map(({ key }) => lengthFor(key)),
  );
  return pick(sort, names.slice(0, length)) as Sort;
}
