/** `getSubtreeTotals`: counts and sums over subtrees. */

import { fitOneFilter, idChunks } from '../../engine/store/command-size.js';
import { type Filter, PLAIN_TYPES } from '../../engine/store/driver.js';
import { uniqueBy } from '../../engine/store/lists.js';
import { PATH, type Tree } from '../../engine/store/place.js';
import { FULL_BATCH } from '../../engine/store/reader.js';
import { type Fields, valueKey } from '../../engine/store/values.js';
import { invalidOption } from '../../errors.js';
import { type CallOptions, readOptions } from '../../mongoose/arguments.js';
import type { AnyModel } from '../../mongoose/internals/index.js';
import { baseModelOf, cautiousLayoutOf } from '../../mongoose/open.js';
import { castFilter } from '../../mongoose/queries.js';
import { castField, idsOf, sessionOption, withDiscriminators } from '../../mongoose/references.js';
import { conditionsFor } from '../../mongoose/visibility.js';
import { readAtOneMoment, treesOf } from './anchors.js';
import type { Moment } from './moment.js';
import { required, startOf } from './relatives.js';

/** A part of the totals of each of its owners, which are nodes' ids. The sum may be of any numeric BSON type. */
interface Share {
  owners: unknown[];
  count: number;
  sum: unknown;
}

/** A node's id with those of its ancestors. */
const LINEAGE = { $concatArrays: [`$${PATH}`, ['$_id']] };

function assertField(model: AnyModel, option: string, field: string | undefined): void {
  if (field === undefined) return;
  const schemas = withDiscriminators(model);
  if (/^[^$]/.test(field) && schemas.some((schema) => schema.path(field) || schema.get('strict') === false)) return;
  throw invalidOption(
    `The option "${option}" of getSubtreeTotals() names "${field}", not a path of ${model.modelName}.`,
  );
}

/** A call's options, with the moment that it reads at. */
type Counting = CallOptions & { readonly moment: Moment; readonly client: unknown };

/** A snapshot does not reach another client. */
function aggregate<Result>(model: AnyModel, options: Counting, pipeline: Fields[]): Promise<Result[]> {
  const all = { ...PLAIN_TYPES, ...sessionOption(options), batchSize: FULL_BATCH };
  const send = (sent: Fields) => model.aggregate<Result>(pipeline as never[], sent).exec();
  return model.db.getClient() === options.client ? options.moment.send(all, send) : send(all);
}

/** The inner `$sum` adds up a field that holds an array. */
const amountOf = ({ sum }: CallOptions) => (sum === undefined ? { $literal: 0 } : { $sum: `$${sum}` });

function sharesOfNodes(model: AnyModel, inSubtrees: Filter, ids: unknown[], options: Counting): Promise<Share[]> {
  // A collation would put the ids "a" and "A" in one group, but not their hashes.
  const owner = cautiousLayoutOf(model).isCollated ? ['$owner', { $toHashedIndexKey: '$owner' }] : '$owner';
  return aggregate(model, options, [
    { $match: { $and: [inSubtrees, castFilter(model, options.filter)] } },
    { $project: { owner: LINEAGE, amount: amountOf(options) } },
    { $unwind: '$owner' },
    { $match: { owner: { $in: ids } } },
    { $group: { _id: owner, owners: { $first: '$owner' }, count: { $sum: 1 }, sum: { $sum: '$amount' } } },
    { $set: { owners: ['$owners'] } },
  ]);
}

const keysIn = (value: unknown): unknown => (Array.isArray(value) ? value.map(keysIn) : valueKey(value));

/** The two are joined here, as a `$lookup` would pass by middleware and cannot reach another connection. */
async function sharesOfOthers(model: AnyModel, inSubtrees: Filter, options: Counting): Promise<Share[]> {
  const [from, via] = [options.from as AnyModel, options.via as string];
  const filter = { $and: [castFilter(from, options.filter), (await conditionsFor(from, options, [])) ?? {}] };
  const nodes = await aggregate<{ _id: unknown; lineage: unknown[] }>(model, options, [
    { $match: inSubtrees },
    { $project: { lineage: LINEAGE } },
  ]);
  const pointers = nodes.map(({ _id }) => castField(from, via, _id, `For ${from.modelName}'s ${via}, a node's id`));
  const lineages = new Map(nodes.map(({ lineage }, index) => [valueKey(pointers[index]), lineage]));
  // Documents with an array of pointers can be found by several lists, and then come in the same group each time.
  const groups = new Map<string, Omit<Share, 'owners'> & { _id: unknown }>();
  for (const some of idChunks(pointers)) {
    const found = await aggregate<Omit<Share, 'owners'> & { _id: unknown }>(from, options, [
      { $match: { $and: [{ [via]: { $in: some } }, filter] } },
      { $group: { _id: `$${via}`, count: { $sum: 1 }, sum: { $sum: amountOf(options) } } },
    ]);
    for (const group of found) groups.set(JSON.stringify(keysIn(group._id)), group);
  }
  return [...groups.values()].map(({ _id, count, sum }) => {
    const owners = [_id].flat(Number.POSITIVE_INFINITY).flatMap((pointer) => lineages.get(valueKey(pointer)) ?? []);
    return { owners: uniqueBy(owners, valueKey), count, sum };
  });
}

async function totalsOf(model: AnyModel, ids: readonly unknown[], trees: readonly Tree[], options: Counting) {
  const layout = cautiousLayoutOf(model);
  const visible = await conditionsFor(baseModelOf(model), options, trees);
  const totals = new Map<string, { count: number; sum: number }>();
  for (const some of idChunks(ids)) {
    // Beside the `$or`, the scope would invite the server to go through the whole tree.
    const $or = ['_id', PATH].map((field) => ({ ...layout.inAnyOf(trees), [field]: { $in: some } }));
    const inSubtrees = { $or, ...(visible && { $and: [visible] }) };
    const shares = await (options.from
      ? sharesOfOthers(model, inSubtrees, options)
      : sharesOfNodes(model, inSubtrees, some, options));
    const own = new Map(some.map((id) => [valueKey(id), { count: 0, sum: 0 }]));
    for (const { owners, count, sum } of shares) {
      for (const total of owners.flatMap((owner) => own.get(valueKey(owner)) ?? [])) {
        total.count += count;
        total.sum += Number(sum);
      }
    }
    for (const [key, total] of own) totals.set(key, total);
  }
  return totals;
}

export async function getSubtreeTotals(this: AnyModel, nodes: unknown, given?: unknown) {
  const options = readOptions(
    'getSubtreeTotals',
    given,
    'filter',
    'sum',
    'from',
    'via',
    'scope',
    'session',
    'withHidden',
  );
  if ((options.from === undefined) !== (options.via === undefined))
    throw invalidOption("getSubtreeTotals() takes from and via together, as in { from: Product, via: 'category' }.");
  for (const name of ['via', 'sum'] as const) assertField((options.from ?? this) as AnyModel, name, options[name]);
  const listed = idsOf(this, nodes);
  const ids = uniqueBy(listed, valueKey);
  if (ids.length === 0) return [];

  const tops = [nodes].flat();
  const start = await startOf(this, 'getSubtreeTotals', tops, options);
  const totals = await readAtOneMoment(
    { ...start, isLong: options.from !== undefined || !fitOneFilter(ids) },
    async (anchors, moment) =>
      totalsOf(this, ids, treesOf(required(this, tops, anchors)), { ...options, moment, client: this.db.getClient() }),
  );
  return listed.map((_id) => ({ _id, ...totals.get(valueKey(_id)) }));
}
