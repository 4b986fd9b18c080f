import type { mongo } from 'mongoose';
import { notBuilt } from '../../errors.js';
import { idChunks } from './command-size.js';
import {
  anyOf,
  asStored,
  type Filter,
  oneOf,
  type Pipeline,
  PLAIN_TYPES,
  type ReadOptions,
  type Session,
  UNALTERED,
} from './driver.js';
import { chunks, compareStrings } from './lists.js';
import { type Node, type Row, SORT_KEY, type Span, type Tree } from './place.js';
import type { Store } from './store.js';
import { valueKey } from './values.js';

export const IDS_PER_QUERY = 10_000;
export const RANGES_PER_QUERY = 200;
const REMEMBERED_TREES = 10_000;

/** Asks for as much as a reply holds. By default the first has only 101 documents, which costs a round trip. */
export const FULL_BATCH = 2 ** 31 - 1;

export const WHOLE_ROWS = { projection: undefined };

/** The newest data there is, whatever the schema or the connection prefer. */
export function freshRead(session?: Session): ReadOptions {
  const readConcern = session?.inTransaction() ? undefined : ({ level: 'local' } as const);
  return { ...PLAIN_TYPES, session, readPreference: 'primary', ...(readConcern && { readConcern }) };
}

/** By a row that a reader with `keepsUnaltered` has returned, that row as it can be stored elsewhere. */
export const unalteredRows = new WeakMap<Row, Row>();

/** Reads nodes as they are stored, past every hook, default and filter of the model. */
export class Reader {
  constructor(
    readonly store: Store,
    readonly session: Session | undefined,
    /** What is read of a row, and where it is likely to be. The default is the fields that place it. */
    private readonly scope: {
      projection?: ReadOptions['projection'];
      trees?: readonly Tree[];
      keepsUnaltered?: boolean;
    } = {},
  ) {}

  private get projection() {
    return 'projection' in this.scope ? this.scope.projection : this.store.layout.projection;
  }

  cursor(filter: Filter, options?: ReadOptions) {
    const [{ nodes, collation }, { projection }] = [this.store, this];
    // With a client-wide `timeoutMS`, the limit would otherwise be for the cursor's whole life.
    const timing = this.store.client.options.timeoutMS ? { timeoutMode: 'iteration' as const } : undefined;
    return nodes.find(filter, { ...freshRead(this.session), ...timing, projection, ...collation, ...options });
  }

  /** `stages` add fields to the rows. Of `options`, they go only with a limit. */
  async rows(filter: Filter, options?: ReadOptions, stages: Pipeline = []): Promise<Row[]> {
    const { keepsUnaltered } = this.scope;
    const types = keepsUnaltered ? UNALTERED : {};
    const $project = this.projection;
    const rows = await (stages.length > 0
      ? this.aggregate<Row>(
          [{ $match: filter }, { $limit: options?.limit }, ...($project ? [{ $project }] : []), ...stages],
          types,
        )
      : (await this.cursor(filter, { batchSize: FULL_BATCH, ...options, ...types })).toArray());
    if (!keepsUnaltered) return rows;
    return rows.map((unaltered) => {
      const row = asStored(this.store.driver, unaltered);
      unalteredRows.set(row, unaltered);
      return row;
    });
  }

  async aggregate<Result>(pipeline: Pipeline, options?: ReadOptions): Promise<Result[]> {
    const { nodes, collation } = this.store;
    const all = { ...freshRead(this.session), ...collation, allowDiskUse: true, batchSize: FULL_BATCH, ...options };
    return (await nodes.aggregate<Result>(pipeline, all)).toArray();
  }

  /** The rows with these ids, by `valueKey`, in whichever tree they are. */
  async byIds(ids: readonly unknown[], options?: ReadOptions): Promise<Map<string, Row>> {
    const { layout, topology } = this.store;
    const { trees = [] } = this.scope;
    // On a cluster the likely trees come first, which spares the other shards.
    const isNarrow = topology === 'sharded cluster' && layout.isScoped && trees.length > 0;
    const found = new Map<string, Row>();
    for (const where of isNarrow ? [layout.inAnyOf(trees), {}] : [{}]) {
      const missing = found.size > 0 ? ids.filter((id) => !found.has(valueKey(id))) : ids;
      for (const some of idChunks(missing, IDS_PER_QUERY)) {
        // The _id index has the collection's collation, not the schema's.
        const rows = await this.rows({ ...where, _id: oneOf(some) }, { collation: undefined, ...options });
        for (const row of rows) found.set(valueKey(row._id), row);
      }
    }
    return found;
  }

  /** Those of the rows that do not meet the conditions as they are stored now. */
  async failing(conditions: Filter, rows: readonly Row[]): Promise<Set<Row>> {
    const { layout } = this.store;
    const [inTrees, meeting] = [layout.inAnyOf(layout.treesOf(rows)), new Set<string>()];
    for (const some of idChunks(
      rows.map((row) => row._id),
      IDS_PER_QUERY,
    )) {
      const filter = { ...inTrees, _id: { $in: some }, $and: [conditions] };
      for (const { _id } of await this.rows(filter, { projection: { _id: 1 }, sort: { _id: 1 } }))
        meeting.add(valueKey(_id));
    }
    return new Set(rows.filter((row) => !meeting.has(valueKey(row._id))));
  }

  /** The nodes of these spans. Where spans overlap, a node may come more than once. */
  async *inSpans(spans: readonly Span[], options?: ReadOptions): AsyncGenerator<Node> {
    const { layout } = this.store;
    for (const some of chunks(spans, RANGES_PER_QUERY)) {
      const cursor = await this.cursor(anyOf(some.map((span) => layout.inSpan(span))), options);
      for await (const row of cursor) yield layout.nodeOf(row);
    }
  }

  /** Every tree that has a node, or one that the filter matches, with the number of those nodes. */
  async trees(filter: Filter = {}): Promise<(Tree & { size: number })[]> {
    const { layout } = this.store;
    if (!layout.isScoped) return [{ ...layout.treeWith([]), size: Number.POSITIVE_INFINITY }];
    const group = { _id: layout.scopeFields.map((field) => `$${field}`), size: { $sum: 1 }, one: { $first: '$_id' } };
    const groups = await this.aggregate<{ _id: unknown[]; size: number; one: unknown }>(
      [{ $match: filter }, { $group: group }],
      {
        collation: { locale: 'simple' },
      },
    );
    const trees = groups.map(({ _id, size, one }) => ({ ...layout.treeWith(_id, one), size }));
    return trees.sort((a, b) => compareStrings(a.key, b.key));
  }

  /** By the key of a tree, a row of it that meets the condition, where there is any. */
  async oneOfEach(trees: readonly Tree[], condition: Filter): Promise<Map<string, Row>> {
    const found = new Map<string, Row>();
    for (let left of chunks(trees, RANGES_PER_QUERY)) {
      while (left.length > 0) {
        const [limit, { size }] = [left.length, found];
        const rows = await this.rows(this.store.layout.inEachOf(left, condition), { limit });
        for (const row of rows) found.set(this.store.layout.treeOf(row).key, row);
        left = rows.length < limit || found.size === size ? [] : left.filter(({ key }) => !found.has(key));
      }
    }
    return found;
  }

  /** A node without `treeInfo` in one of these trees, if there is any. */
  async findUnbuilt(trees: readonly Tree[]): Promise<Row | undefined> {
    const { layout } = this.store;
    for (const some of chunks(trees, RANGES_PER_QUERY)) {
      const [row] = await this.rows(layout.inEachOf(some, { [SORT_KEY]: null }), { limit: 1 });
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

/** A cursor's documents, reply by reply. */
export async function* batchesOf<Document>(cursor: mongo.AbstractCursor<Document>): AsyncGenerator<Document[]> {
  for await (const first of cursor) yield [first, ...cursor.readBufferedDocuments()];
}
