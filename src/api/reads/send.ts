/** Sends the query of a read, below middleware, with the conditions that its nodes' places call for at that moment. */

import { isDeepStrictEqual } from 'node:util';
import type { mongo } from 'mongoose';
import { assertFitOneCommand } from '../../engine/store/command-size.js';
import { type Filter, LOGICAL_OPERATORS, NOTHING, type Session } from '../../engine/store/driver.js';
import { SORT_KEY, type Tree } from '../../engine/store/place.js';
import { Reader } from '../../engine/store/reader.js';
import { type Fields, hasItems, isPlainObject, omit, pick, sameValue } from '../../engine/store/values.js';
import { isWrite } from '../../mongoose/guards.js';
import {
  type AnyModel,
  type AnyQuery,
  type Command,
  filterOf,
  finalFilterOf,
  mayAddConditions,
  operationOf,
} from '../../mongoose/internals/index.js';
import { baseModelOf, cautiousLayoutOf, layoutOf, openStore } from '../../mongoose/open.js';
import { extrasOf, rowsOf, sortOfRead, trust } from '../../mongoose/queries.js';
import { idOf } from '../../mongoose/references.js';
import type { SenderOf } from '../../mongoose/seam/seam.js';
import { boundOf } from './after-before.js';
import {
  type Anchors,
  found,
  hidingFor,
  loadedPlace,
  lookUpAnchors,
  readAtOneMoment,
  type Start,
  treesOf,
} from './anchors.js';
import { byDepth, withoutNeedlessTieBreakers } from './indexes.js';
import { inMoment, type Moment, optionsOfCall, readOptionsIn } from './moment.js';
import { amongIds, type Built } from './read.js';

/** Whether two conditions are the same to the server, although casting may have given their values other classes. */
function isSame(a: unknown, b: unknown): boolean {
  if (!isPlainObject(b) && !Array.isArray(b)) return sameValue(a, b);
  const [ours, theirs] = [Object.entries(b), Object(a)];
  return (
    ours.length === Object.keys(theirs).length &&
    ours.every(([key, value]) => key in theirs && isSame(theirs[key], value))
  );
}

/**
 * The filter with `selection` in place of the read's own part, however middleware has nested that, and with the scope of
 * `trees`. `isRequired` says whether every match meets the selection.
 */
function withSelection({ own, scope, model }: Built, filter: Filter, selection: Filter, trees: readonly Tree[]) {
  const now = trees.length > 0 ? trust(model, layoutOf(model).inAnyOf(trees)) : {};
  let isRequired = false;
  const replace = (part: Filter, isConjunct: boolean): Filter => {
    if (isSame(part, own)) {
      isRequired ||= isConjunct;
      return selection;
    }
    const lists = LOGICAL_OPERATORS.filter((operator) => Array.isArray(part[operator]));
    const replaced = lists.map((operator) => [
      operator,
      (part[operator] as Filter[]).map((inner) => replace(inner, isConjunct && operator === '$and')),
    ]);
    const moved = Object.keys(scope).filter((field) => field in part && isSame(part[field], scope[field]));
    return { ...part, ...pick(now, moved), ...Object.fromEntries(replaced) };
  };
  const replaced = replace(filter, true);
  return { filter: replaced, isRequired };
}

/** The queries as they were ahead of middleware, where the model's `find` may have to be asked about them. */
const untouched = new WeakMap<AnyQuery, AnyQuery>();

/** The queries that list the nodes for a chained write. */
const listings = new WeakSet<AnyQuery>();

/** What the model's `find` would demand of the query besides the read's own part, in these trees, and whether it would page it. */
async function askFind(
  built: Built,
  query: AnyQuery,
  trees: readonly Tree[],
): Promise<{ conditions?: Filter; isPaged?: boolean }> {
  const twin = untouched.get(query)?.clone().find() as AnyQuery | undefined;
  if (!twin) return {};
  twin.setQuery(withSelection(built, filterOf(untouched.get(query) as AnyQuery), {}, trees).filter as never);
  const conditions = (await finalFilterOf(twin)) ?? NOTHING;
  return { conditions, isPaged: Boolean(twin.getOptions().limit || twin.getOptions().skip) };
}

/** The options that a look-up's middleware sees: the query's session, and whatever the application has set. */
const sharedOptions = (query: AnyQuery) =>
  omit(query.getOptions(), 'sort', 'skip', 'limit', 'projection', 'hint', 'explain', 'batchSize');

const hasRows = (result: unknown) => result !== 0 && hasItems(result);

async function requireBuilt({ model }: Built, trees: readonly Tree[], options: Fields): Promise<void> {
  const store = await openStore(model);
  const reader = new Reader(store, (options.session ?? undefined) as Session | undefined);
  await reader.requireBuilt(trees.filter(({ key }) => !store.builtTrees.has(key)));
}

export async function sendRead(built: Built, query: AnyQuery, command: Command): Promise<unknown> {
  const { model, read, tree, isTreeNamed, within } = built;
  const { nodes = [], edges = [] } = read;
  let { options } = command;
  const layout = options.collation ? layoutOf(model).collated() : cautiousLayoutOf(model);
  const isFind = /^find/.test(operationOf(query));
  let sort = sortOfRead(query);
  if (read.isOneFamily && isFind && options.limit) {
    sort = await withoutNeedlessTieBreakers(baseModelOf(model), sort, options.collation as mongo.CollationOptions);
    options = { ...options, sort };
  }
  // Under another collation than its own, an index serves no range of strings.
  const isIndexed =
    (isFind || read.isByDepth) &&
    !options.hint &&
    isDeepStrictEqual(options.collation ?? undefined, model.schema.get('collation'));
  const isInKeyOrder = Object.keys(omit(sort, ...layout.scopeFields))[0] === SORT_KEY;
  const byRanges = isIndexed === true && read.gainsByRanges?.(isInKeyOrder, Boolean(options.limit)) === true;
  let isRequired = false;

  /** Without anchors, the read goes by its nodes' ids alone. */
  const sendAt = async (anchors: Anchors | undefined, moment: Moment) => {
    const places = anchors && found(anchors.slice(0, nodes.length));
    const trees = places && nodes.length > 0 ? treesOf(places) : tree ? [tree] : [];
    if (built.checksBuilt && isFind) await requireBuilt(built, trees, options);
    const ids = places?.map(({ id }) => id) ?? nodes.map((node) => idOf(model, node));
    const bounds = edges.map((edge, index) =>
      boundOf(built, edge, anchors?.[nodes.length + index], places ?? [], trees, sort),
    );
    const byPlace = places && (built.isByPlace || byRanges) && read.byPlace;
    const own =
      ids.length === 0 && nodes.length > 0
        ? NOTHING
        : byPlace
          ? byPlace(layout, places, byRanges)
          : read.byId?.(layout, ids);
    const selection = { $and: [{ ...(trees.length > 0 && layout.inAnyOf(trees)), ...own }, ...bounds] };

    const selected = withSelection(built, command.filter, selection, trees);
    isRequired = selected.isRequired;
    // Middleware that has set the scope that the filter already had must have its say about another.
    const hasLeft = tree !== undefined && trees.some(({ key }) => key !== tree.key);
    const { conditions } = hasLeft || operationOf(query) !== 'find' ? await askFind(built, query, trees) : {};
    let filter = conditions ? { $and: [selected.filter, conditions] } : selected.filter;
    if (read.one && !isFind) {
      // A count or a `distinct` would cover all that lie beyond the nearest neighbour too.
      const first = { ...readOptionsIn(options), ...pick(options, ['collation']), sort, projection: { _id: 1 } };
      const row = await moment.send(first, (all) => model.collection.findOne(filter as never, all));
      filter = { $and: [filter, amongIds(layout, row ? [row._id] : [])] };
    }
    const send = (all: Fields) => command.send(filter, all);
    // A cursor would report a missing index too late, and older servers take no hint in a `distinct`.
    const mayHint = isIndexed && !command.isCursor && operationOf(query) !== 'distinct';
    if (!read.isByDepth || !mayHint || (nodes.length > 0 && !(byPlace && byRanges))) return moment.send(options, send);
    const theirs = withSelection(built, command.filter, {}, trees).filter;
    return moment.send(options, (all) => byDepth(baseModelOf(model), theirs, all, send));
  };
  if (within) return sendAt(within.anchors, within.moment);

  const anchored = [...nodes, ...edges.map(({ node }) => node)];
  const hiding = await hidingFor(model, { nodes: anchored, tree }, query.getOptions(), sharedOptions(query));
  const isOpenEnded = command.isCursor || Boolean(options.explain);
  const start: Start = {
    model,
    options,
    isOpenEnded,
    nodes: anchored,
    tree,
    isTreeNamed,
    hiding,
    isForWrite: listings.has(query),
    fields: edges.length > 0 ? Object.keys(sort) : undefined,
  };
  const mayHaveLeft = layout.isScoped && nodes.length > 0 && tree !== undefined && !isTreeNamed;
  if (built.isByPlace || byRanges || hiding || mayHaveLeft || start.isForWrite) {
    const confirms = (result: unknown) =>
      Boolean(options.explain) || (read.confirmsPlaces === true && edges.length === 0 && isRequired && hasRows(result));
    return readAtOneMoment(start, sendAt, confirms);
  }
  return inMoment({ ...start, scope: built.scope }, async (moment) => {
    const result = await sendAt(undefined, moment);
    // Nothing is below a node that lacks `treeInfo`, and the look-up says so.
    if (!hasRows(result) && !nodes.every((node) => loadedPlace(model, node))) await lookUpAnchors(start, moment);
    return result;
  });
}

/** Narrows a write that is chained on a read to the nodes that the read would return. Its middleware sees that filter. */
async function narrowWrite(built: Built, query: AnyQuery): Promise<void> {
  const { model, read, tree, isTreeNamed } = built;
  const { nodes = [], one } = read;
  const layout = layoutOf(model).collated();
  const options = { ...sharedOptions(query), readPreference: 'primary' };
  const { limit, skip } = query.getOptions();
  let [ids, trees]: [readonly unknown[], readonly Tree[]] = [
    nodes.map((node) => idOf(model, node)),
    tree ? [tree] : [],
  ];
  let narrowing: Filter | undefined;
  let isListed: unknown = built.isByPlace || one || limit || skip;

  if (!isListed) {
    const hiding = await hidingFor(model, { nodes, tree }, options, options);
    if (nodes.length > 0 && (hiding || (layout.isScoped && !isTreeNamed))) {
      const start = { model, options: optionsOfCall(model, { options }), nodes, tree, isTreeNamed, hiding };
      const anchors = await inMoment({ ...start, isOpenEnded: true }, (moment) => lookUpAnchors(start, moment));
      [ids, trees] = [found(anchors).map(({ id }) => id), treesOf(anchors)];
    }
    ({ conditions: narrowing, isPaged: isListed } = await askFind(built, query, trees));
  }
  if (isListed) {
    const twin = query.clone().find().setOptions(options) as AnyQuery;
    delete twin.mongooseOptions().populate;
    twin.projection({});
    listings.add(twin);
    const rows = await rowsOf(one ? twin.limit(1) : twin, ['_id', ...layout.scopeFields]);
    const listed = rows.map((row) => row._id);
    assertFitOneCommand(operationOf(query), listed, 1);
    [trees, narrowing] = [layout.treesOf(rows), amongIds(layout, listed)];
  }
  const own = { ...(trees.length > 0 && layout.inAnyOf(trees)), ...read.byId?.(layout, ids) };
  const selection = { $and: [own, narrowing ?? {}].map((part) => trust(model, part)) };
  query.setQuery(withSelection(built, filterOf(query), selection, trees).filter as never);
}

export function startRead(built: Built, query: AnyQuery, operation: string): Promise<void> | undefined {
  const mayAsk = operation === 'find' ? layoutOf(built.model).isScoped : !query.getOptions().withHidden;
  if (mayAsk && mayAddConditions(built.model)) untouched.set(query, query.clone());
  return isWrite(operation) ? narrowWrite(built, query) : undefined;
}

/** A query of the application's own that is in display order is true of one moment too. */
export const senderOf: SenderOf = (query, options) => {
  const { send } = extrasOf(query).tree ?? {};
  if (send) return (command) => send(query, command);
  if (!(SORT_KEY in Object(options.sort)) || !/^find/.test(operationOf(query)) || options.explain) return undefined;
  const model = query.model as AnyModel;
  return ({ filter, send: sendCommand }) =>
    inMoment({ model, options, scope: pick(filter, layoutOf(model).scopeFields) }, (moment) =>
      moment.send(options, (all) => sendCommand(filter, all)),
    );
};
