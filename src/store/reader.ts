import type { mongo } from 'mongoose';
import { notBuilt, notFound } from '../errors.js';
import { childSortKey, lastPosition } from '../keys/sort-key.js';
import { anyOf } from './layout.js';
import { chunks, compareStrings, groupBy } from './lists.js';
import { idAt, type Node, type Place, parentOf, placeKey, SORT_KEY, type Span, type Tree } from './place.js';
import type { Session, Store } from './store.js';
import { type Row, valueKey } from './values.js';

const IDS_PER_QUERY = 10_000;
export const RANGES_PER_QUERY = 200;
const REMEMBERED_TREES = 10_000;
const ONLY_SORT_KEY = { _id: 0, [SORT_KEY]: 1 };

/** Numbers keep their BSON types, so that what is written back is what was there. */
export const EXACT_TYPES = { promoteValues: false, promoteLongs: false };

/** Asks for as much as a reply holds. By default the first has only 101 documents, which costs a round trip. */
export const FULL_BATCH = 2 ** 31 - 1;

export const WHOLE_ROWS = { projection: undefined };

/** The newest data there is, whatever the schema or the connection prefer. */
export function freshRead(session?: Session): mongo.FindOptions & mongo.AggregateOptions {
  if (session?.inTransaction()) return { session, readPreference: 'primary' };
  return { session, readPreference: 'primary', readConcern: { level: 'local' } };
}

/** Reads nodes as they are stored, past every hook, default and filter of the model. */
export class Reader {
  constructor(
    readonly store: Store,
    readonly session: Session | undefined,
    /** Callbacks are handed whole documents. Without any, the fields that place a node are enough. */
    private readonly wholeRows = false,
  ) {}

  private get options(): mongo.FindOptions {
    return { ...freshRead(this.session), projection: this.wholeRows ? undefined : this.store.layout.projection };
  }

  /** Async because Mongoose hands out a promise of the cursor while its connection is down. */
  async cursor(filter: Row, options?: mongo.FindOptions): Promise<mongo.FindCursor<Row>> {
    return this.store.nodes.find(filter, { ...this.options, ...this.store.collation, ...options });
  }

  async rows(filter: Row, options?: mongo.FindOptions): Promise<Row[]> {
    return (await this.cursor(filter, { batchSize: FULL_BATCH, ...options })).toArray();
  }

  async nodes(filter: Row, options?: mongo.FindOptions): Promise<Node[]> {
    return (await this.rows(filter, options)).map((row) => this.store.layout.nodeOf(row));
  }

  async aggregate(pipeline: Row[], options?: mongo.AggregateOptions): Promise<Row[]> {
    const all = { ...freshRead(this.session), ...this.store.collation, allowDiskUse: true, ...options };
    return (await this.store.nodes.aggregate(pipeline, all)).toArray();
  }

  count(filter: Row): Promise<number> {
    return this.store.nodes.countDocuments(filter, { ...freshRead(this.session), ...this.store.collation });
  }

  /** The rows with these ids, by `valueKey`, in whichever tree they are. */
  async byIds(ids: readonly unknown[], options?: mongo.FindOptions): Promise<Map<string, Row>> {
    const found = new Map<string, Row>();
    for (const some of chunks(ids, IDS_PER_QUERY)) {
      // The _id index has the collection's collation, not the schema's.
      const rows = await this.rows({ _id: { $in: some } }, { collation: undefined, ...options });
      for (const row of rows) found.set(valueKey(row._id), row);
    }
    return found;
  }

  async row(id: unknown, role: 'node' | 'parent' | 'target'): Promise<Row> {
    const row = (await this.byIds([id])).get(valueKey(id));
    if (!row) throw notFound(role, id);
    return row;
  }

  async node(id: unknown, role: 'node' | 'parent' | 'target'): Promise<Node> {
    return this.store.layout.nodeOf(await this.row(id, role));
  }

  /** The nodes of these spans. Where spans overlap, a node may come more than once. */
  async *inSpans(spans: readonly Span[], options?: mongo.FindOptions): AsyncGenerator<Node> {
    const { layout } = this.store;
    for (const some of chunks(spans, RANGES_PER_QUERY)) {
      const cursor = await this.cursor(anyOf(some.map((span) => layout.inSpan(span))), options);
      for await (const row of cursor) yield layout.nodeOf(row);
    }
  }

  /** The children of each parent in key order, by the parent's `placeKey`. */
  async childrenOf(parents: readonly Place[]): Promise<Map<string, Node[]>> {
    const { layout } = this.store;
    const found: Node[][] = [];
    for (const ofOneTree of groupBy(parents, (parent) => parent.tree.key).values()) {
      const inTree = layout.inTree((ofOneTree[0] as Place).tree);
      for (const some of chunks(ofOneTree, IDS_PER_QUERY)) {
        found.push(await this.nodes({ ...inTree, [layout.parentField]: { $in: some.map(idAt) } }));
      }
    }
    return groupBy(inTreeOrder(found.flat()), (node) => placeKey(parentOf(node)));
  }

  /** The positions taken among a parent's children, read from the index alone. */
  async positions(
    parent: Place,
    { sortKey, direction, skip, limit }: { sortKey: Row; direction: 1 | -1; skip?: number; limit: number },
  ): Promise<bigint[]> {
    const filter = { ...this.store.layout.childrenOf(parent), [SORT_KEY]: sortKey };
    const rows = await this.rows(filter, { projection: ONLY_SORT_KEY, sort: { [SORT_KEY]: direction }, skip, limit });
    return rows.map((row) => lastPosition(row.treeInfo.sortKey));
  }

  /** The highest position taken among a parent's children, or 0. */
  async lastPosition(parent: Place | Node): Promise<bigint> {
    if ('childCount' in parent && parent.childCount === 0) return 0n;
    return (await this.positions(parent, { sortKey: { $gt: '' }, direction: -1, limit: 1 }))[0] ?? 0n;
  }

  /** How many of a parent's children come before a position. */
  countBefore(parent: Place, position: bigint): Promise<number> {
    const before = { $lt: childSortKey(parent.sortKey, position) };
    return this.count({ ...this.store.layout.childrenOf(parent), [SORT_KEY]: before });
  }

  /** Every tree that has a node, or one that the filter matches. */
  async trees(filter: Row = {}): Promise<Tree[]> {
    const { layout } = this.store;
    if (!layout.isScoped) return layout.treesOf([]);
    const scope = layout.scopeFields.map((field) => `$${field}`);
    const groups = await this.aggregate([{ $match: filter }, { $group: { _id: scope } }], {
      collation: { locale: 'simple' },
    });
    return groups.map((group) => layout.treeWith(group._id)).sort((a, b) => compareStrings(a.key, b.key));
  }

  /** A node without `treeInfo` in one of these trees, if there is any. */
  async findUnbuilt(trees: readonly Tree[]): Promise<Row | undefined> {
    const { layout } = this.store;
    for (const some of chunks(trees, RANGES_PER_QUERY)) {
      const [row] = await this.rows(anyOf(some.map((tree) => layout.unbuiltIn(tree))), { limit: 1 });
      this.remember(some, !row);
      if (row) return row;
    }
    return undefined;
  }

  async requireBuilt(trees: readonly Tree[]): Promise<void> {
    const row = await this.findUnbuilt(trees);
    if (row) throw notBuilt([row._id]);
  }

  remember(trees: readonly Tree[], areBuilt: boolean): void {
    const { builtTrees } = this.store;
    if (builtTrees.size > REMEMBERED_TREES) builtTrees.clear();
    for (const { key } of trees) builtTrees[areBuilt ? 'add' : 'delete'](key);
  }
}

export function inTreeOrder<T extends Place>(places: readonly T[]): T[] {
  return places.toSorted((a, b) => compareStrings(a.tree.key, b.tree.key) || compareStrings(a.sortKey, b.sortKey));
}
