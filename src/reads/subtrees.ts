/**
 * Reads of subtrees. A query selects them by id, which is right however stale a node is, and is what middleware, counts
 * and chained updates see. No index has that selection in order, so a `find` is sent by the ranges of sort keys instead.
 */

import { isDeepStrictEqual } from 'node:util';
import { notBuilt } from '../errors.js';
import { isSortKey } from '../keys/sort-key.js';
import { type AnyModel, type AnyQuery, type FirstRead, isDocument, isNew } from '../model/internals/index.js';
import { cautiousLayoutOf, layoutOf } from '../model/open.js';
import { extrasOf } from '../model/queries.js';
import { fieldOf, idOf, isNode, parentIdFrom } from '../model/references.js';
import { type Filter, NOTHING, oneOf, PLAIN_TYPES } from '../store/driver.js';
import { compareStrings } from '../store/lists.js';
import { CHILD_COUNT, PATH, type Row, SORT_KEY, STAMP, type Tree } from '../store/place.js';
import { FULL_BATCH, RANGES_PER_QUERY } from '../store/reader.js';
import { type Fields, isPlainObject, omit, pick, sameValue, valueKey } from '../store/values.js';
import { exactPartOf, type Read } from './build-query.js';
import { confirmsAll, inRanges, type Reach, type Top } from './ranges.js';

/** A node that has moved again after so many look-ups is read by its id. */
const MOST_TRIES = 8;
/** A look-up reads from where its query does, and as long. */
const SHARED_OPTIONS = ['session', 'readPreference', 'readConcern', 'maxTimeMS', 'timeoutMS', 'signal', 'comment'];

export interface Subtrees extends Reach {
  readonly model: AnyModel;
  readonly tree: Tree | undefined;
  /** As the caller gave them, each once. */
  readonly nodes: readonly unknown[];
  /** Whether the read's own filter may leave a node out in spite of `includeSelf`. */
  readonly mayLackSelf?: boolean;
  readonly after?: unknown;
  readonly before?: unknown;
}

function loadedTop({ model, maxDepth }: Subtrees, node: unknown): Top | undefined {
  const sortKey = isNode(node) && !(isDocument(node) && isNew(node)) && fieldOf(node, SORT_KEY);
  if (!isSortKey(sortKey)) return undefined;
  const path = maxDepth === 1 && isDocument(node) && fieldOf(node, PATH);
  const parentId = Array.isArray(path) ? parentIdFrom(model, path.at(-1)) : undefined;
  return { id: idOf(model, node), sortKey, parentId, stamp: fieldOf(node as Fields, STAMP) };
}

/** Whether two conditions are the same to the server, although casting may have given their values other classes. */
function isSame(a: unknown, b: unknown): boolean {
  if (!isPlainObject(b) && !Array.isArray(b)) return sameValue(a, b);
  const [ours, theirs] = [Object.entries(b), Object.entries(Object(a))];
  return (
    ours.length === theirs.length &&
    ours.every(([key, value], i) => key === theirs[i]?.[0] && isSame(theirs[i][1], value))
  );
}

/** The filter with `replace` applied to each of the parts that must all hold, however middleware has nested them. */
function withParts(filter: Filter, replace: (part: Filter) => Filter): Filter {
  return filter.$and ? { ...filter, $and: filter.$and.map((part) => replace(withParts(part, replace))) } : filter;
}

/** One run of a `find` for subtrees. */
class Run {
  private readonly isInKeyOrder: boolean;
  private trees: readonly Tree[] = [];

  constructor(
    private readonly subtrees: Subtrees,
    private readonly byId: Filter,
    private readonly query: AnyQuery,
    private readonly first: FirstRead,
  ) {
    const sort = omit({ ...Object(first.options.sort) }, ...layoutOf(subtrees.model).scopeFields);
    this.isInKeyOrder = Object.keys(sort)[0] === SORT_KEY;
  }

  async read(): Promise<unknown> {
    const { nodes, tree, includeSelf } = this.subtrees;
    const { filter, send, options } = this.first;
    const known = nodes.flatMap((node) => loadedTop(this.subtrees, node) ?? []);
    const loaded = known.length === nodes.length ? known.sort(byKey) : undefined;
    // A loaded key names no range without its scope, and a leaf's is likely to be empty. Only a page is worth a look-up then.
    const areLeaves = !includeSelf && nodes.every((node) => isNode(node) && fieldOf(node, CHILD_COUNT) === 0);
    if (!this.gainsByRanges() || (loaded && (!tree || areLeaves) && !options.limit)) {
      const result = await send(filter);
      // Nothing is below a node that lacks `treeInfo`, and the look-up says so.
      if (!loaded && rowsIn(result).length === 0 && nodes.length <= RANGES_PER_QUERY) await this.lookUp();
      return result;
    }

    let isFresh = !(loaded && tree);
    let tops = isFresh ? await this.lookUp() : (loaded as Top[]);
    for (let tries = 0; tries < MOST_TRIES && tops.length > 0; tries++) {
      const result = await send(this.ranged(tops));
      const rows = rowsIn(result);
      // A read that overlaps a move may miss descendants, but is not to miss the node itself.
      const isWhole = (isFresh || confirmsAll(rows, tops)) && (!includeSelf || this.hasSelf(rows, tops[0] as Top));
      if (isWhole || options.explain) return result;
      const now = await this.lookUp();
      const placeOf = ({ sortKey, stamp }: Top) => `${sortKey} ${stamp}`;
      if (isDeepStrictEqual(now.map(placeOf), tops.map(placeOf))) return result;
      [tops, isFresh] = [now, true];
    }
    return send(filter);
  }

  private gainsByRanges(): boolean {
    const { model, nodes, includeSelf, maxDepth } = this.subtrees;
    const { hint, collation } = this.first.options;
    // Under another collation than its own, an index serves no range of strings.
    const isIndexed = !hint && isDeepStrictEqual(collation ?? undefined, model.schema.get('collation'));
    const needsOnlyParentIds = maxDepth === 0 || (maxDepth === 1 && !includeSelf);
    const gains = this.isInKeyOrder || maxDepth !== undefined;
    return isIndexed && gains && !needsOnlyParentIds && nodes.length <= RANGES_PER_QUERY;
  }

  /** Whether the node is where it must be in the result. One that moves back during the scan can be missed alone. */
  private hasSelf(rows: readonly Row[], top: Top): boolean {
    const { sort, skip, limit } = this.first.options;
    const beginsPage = this.isInKeyOrder && Object(sort)[SORT_KEY] === 1 && limit && !skip;
    const { mayLackSelf, after, before } = this.subtrees;
    const isExpected =
      !mayLackSelf && (after ?? before) == null && (beginsPage || extrasOf(this.query).tree?.isForNesting);
    return isExpected ? rows.some(({ _id }) => _id === undefined || sameValue(_id, top.id)) : rows.length > 0;
  }

  /** Where the nodes are now, in tree order. It passes middleware by, as a hidden node's descendants may be visible. */
  private async lookUp(): Promise<Top[]> {
    const { model, nodes, tree } = this.subtrees;
    const layout = layoutOf(model);
    const ids = nodes.map((node) => idOf(model, node));
    const options = { ...pick(this.first.options, SHARED_OPTIONS), ...PLAIN_TYPES, batchSize: FULL_BATCH };
    const filter = { ...(tree && layout.inTree(tree)), _id: oneOf(ids) };
    const known = extrasOf(this.query).tree?.takeLookedUp?.();
    const found: Row[] =
      known ??
      (await (await model.collection.find(filter as never, { ...options, projection: layout.projection })).toArray());
    const wanted = new Set(ids.map(valueKey));
    const rows = found.filter((row) => wanted.has(valueKey(row._id)) && (!tree || layout.treeOf(row).key === tree.key));
    const stray = rows.find((row) => !layout.isPlaced(row));
    // A node in a tree that the caller did not name may be another tenant's.
    if (stray && (tree || known)) throw notBuilt([stray._id]);
    const placed = rows.filter((row) => layout.isPlaced(row));
    this.trees = tree ? [] : layout.treesOf(placed);
    return placed
      .map(({ _id: id, treeInfo: { sortKey, path, stamp } }) => ({ id, sortKey, parentId: path.at(-1) ?? null, stamp }))
      .filter(({ sortKey }) => isSortKey(sortKey))
      .sort(byKey);
  }

  /** The query's filter with ranges in place of the selection by id. If middleware has rewritten that, it stays. */
  private ranged(tops: readonly Top[]): Filter {
    const { model } = this.subtrees;
    const layout = layoutOf(model);
    const isCollated = Boolean(this.first.options.collation) || cautiousLayoutOf(model).isCollated;
    const ranges = inRanges(layout, isCollated, tops, this.subtrees);
    const scope = this.trees.length > 0 && layout.inAnyOf(this.trees);
    const exact = exactPartOf(layout, this.byId);
    let isReplaced = false;
    return withParts(this.first.filter, (part) => {
      if (isReplaced && exact && isSame(part, exact)) return {};
      if (!isSame(part, this.byId)) return part;
      isReplaced = true;
      return { ...scope, ...ranges };
    });
  }
}

const byKey = (a: Top, b: Top) => compareStrings(a.sortKey, b.sortKey);
const rowsIn = (result: unknown) => (Array.isArray(result) ? result : result ? [result] : []) as Row[];

export function subtreesOf(subtrees: Subtrees): Read {
  const { model, nodes, includeSelf, maxDepth } = subtrees;
  const layout = layoutOf(model);
  const ids = nodes.map((node) => idOf(model, node));
  const anyId = ids.length === 1 ? layout.exactly(ids[0]) : { $in: ids };
  const below: Fields =
    maxDepth === 0 ? NOTHING : { [PATH]: anyId, ...(maxDepth === 1 && { [layout.parentField]: anyId }) };
  const byId = includeSelf ? { $or: [{ _id: anyId }, below] } : below;
  const read: Read = { filter: {}, byId, firstRead: (query, first) => new Run(subtrees, byId, query, first).read() };
  if (maxDepth === undefined || maxDepth <= 1) return read;
  // Counted from the end of each path, as the depth that was loaded may be stale.
  const nearest = { $slice: [{ $ifNull: [`$${PATH}`, []] }, -Math.min(maxDepth, 2 ** 30)] };
  const candidates = includeSelf ? { $concatArrays: [nearest, ['$_id']] } : nearest;
  return {
    ...read,
    uncast: () => ({ $expr: { $gt: [{ $size: { $setIntersection: [candidates, { $literal: ids }] } }, 0] } }),
  };
}
