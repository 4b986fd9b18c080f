/** Finds the stored nodes that a call names. Query middleware may hide some: another tenant's, or deleted ones. */

import { lookUp } from '../changes/look-up.js';
import { notFound, TreeError } from '../errors.js';
import type { Filter, Session } from '../store/driver.js';
import { idChunks } from '../store/id-lists.js';
import type { Row, Tree } from '../store/place.js';
import { IDS_PER_QUERY, Reader } from '../store/reader.js';
import { type Fields, valueKey } from '../store/values.js';
import type { CallOptions } from './arguments.js';
import { type AnyDocument, type AnyModel, type AnyQuery, isDocument, isNew } from './internals/index.js';
import { baseModelOf, layoutOf, openStore } from './open.js';
import { rowsOf, trust } from './queries.js';
import { freshQueryOptions, idOf, sessionFor, sessionOption, treeOfDocument } from './references.js';

export type Role = 'node' | 'parent' | 'target';

interface Narrowing {
  readonly fields?: readonly string[];
  readonly perQuery?: number;
  /** The application's own, which is cast and sanitized as any other. */
  readonly filter?: Filter | undefined;
}

/** Those of the nodes that the model's own `find` returns, by `valueKey`. With `trees`, they must be in one of them. */
export async function visibleRows(
  model: AnyModel,
  trees: readonly Tree[] | undefined,
  queryOptions: Fields,
  ids: readonly unknown[],
  { fields = layoutOf(model).fields, perQuery = Number.POSITIVE_INFINITY, filter: wanted }: Narrowing = {},
): Promise<Map<string, Row>> {
  const layout = layoutOf(model);
  const scope = trees ? layout.inAnyOf(trees) : {};
  const treeKeys = trees && new Set(trees.map(({ key }) => key));
  const found = new Map<string, Row>();
  for (let left of idChunks(ids, perQuery)) {
    // A hook may cap the number of results, so it is asked until it shows no more.
    for (let asked = 0; left.length > 0 && left.length !== asked; ) {
      asked = left.length;
      // The scope stands where a hook looks for it, and again where a hook cannot replace it.
      const filter = trust(model, { ...scope, $and: [{ ...scope, _id: { $in: left } }] });
      const options = { ...queryOptions, sort: { _id: 1 }, limit: asked, batchSize: asked + 1 };
      const query = model.find(filter, null, options) as unknown as AnyQuery;
      if (wanted) query.and([wanted as never]);
      // A collation may let in a node whose scope only compares as equal.
      for (const row of await rowsOf(query, [...fields, ...layout.scopeFields]))
        if (treeKeys?.has(layout.treeOf(row).key) ?? true) found.set(valueKey(row._id), row);
      left = left.filter((id) => !found.has(valueKey(id)));
    }
  }
  return found;
}

/** Those of the rows that the model's own `find` leaves out. A write depends on this, so it reads the newest data. */
export async function hiddenAmong(
  model: AnyModel,
  rows: readonly Row[],
  session?: Session,
  filter?: Filter,
): Promise<Set<Row>> {
  const options = freshQueryOptions(model, { session: session ?? null });
  const [trees, ids] = [layoutOf(model).treesOf(rows), rows.map((row) => row._id)];
  const visible = await visibleRows(model, trees, options, ids, { fields: ['_id'], perQuery: IDS_PER_QUERY, filter });
  return new Set(rows.filter((row) => !visible.has(valueKey(row._id))));
}

export interface Naming {
  readonly role?: Role;
  /**
   * A read asks middleware first, and passes it by only for a loaded document, if `trustsLoaded`. A write reads the
   * primary, and asks middleware only about a node in a tree that no loaded document vouches for.
   */
  readonly for: 'read' | 'write';
  readonly trustsLoaded?: boolean;
  /** The tree that the nodes must be in for a read. For a write it is their likely tree, or a document in that. */
  readonly near?: AnyDocument | Tree | undefined;
}

const isLoaded = (node: unknown): node is AnyDocument => isDocument(node) && !isNew(node);

/** The fields that place each of the nodes, as they are stored now. Throws `TREE_NODE_NOT_FOUND`. */
export async function resolveNodes(
  model: AnyModel,
  nodes: readonly unknown[],
  options: CallOptions,
  { role = 'node', near, ...naming }: Naming,
): Promise<Row[]> {
  const [base, isRead] = [baseModelOf(model), naming.for === 'read'];
  const ids = nodes.map((node) => idOf(model, node));
  const tree = isDocument(near) ? undefined : near;
  const rows = isRead ? await visibleRows(base, tree && [tree], sessionOption(options), ids) : new Map<string, Row>();

  const mayPassBy = (node: unknown) => !isRead || (naming.trustsLoaded && isLoaded(node));
  const rest = ids.filter((id, index) => !rows.has(valueKey(id)) && mayPassBy(nodes[index]));
  if (rest.length > 0) {
    const store = await openStore(model);
    const session = sessionFor(model, options, !isRead && role === 'node' ? nodes.find(isDocument) : undefined);
    const vouched = [...nodes, near].filter(isLoaded).flatMap((node) => treeOfDocument(node) ?? []);
    const slice = await lookUp(store, session, { operations: [], ids: rest, likelyTree: vouched[0] ?? tree });
    const stored = rest.flatMap<Row>((id) => slice.rows.get(valueKey(id)) ?? []);
    const isDoubtful = (row: Row) => !vouched.some(({ key }) => key === store.layout.treeOf(row).key);
    const hidden = await hiddenAmong(base, isRead || !store.layout.isScoped ? [] : stored.filter(isDoubtful), session);
    for (const row of stored) if (!hidden.has(row)) rows.set(valueKey(row._id), row);
  }
  return ids.map((id) => {
    const row = rows.get(valueKey(id));
    if (!row) throw notFound(role, id);
    return row;
  });
}

/** "It is in another tree" would tell a tenant that somebody else's node exists, so a hidden one is not found. */
export async function withoutTellingOfHidden(model: AnyModel, error: unknown): Promise<unknown> {
  if (!(error instanceof TreeError) || error.code !== 'TREE_SCOPE_MISMATCH') return error;
  try {
    const rows = await new Reader(await openStore(model), undefined).byIds(error.ids.filter((id) => id != null));
    const [hidden] = await hiddenAmong(baseModelOf(model), [...rows.values()]);
    const { code, message, ids } = hidden ? notFound('node', hidden._id) : error;
    return Object.assign(error, { code, message, ids });
  } catch {
    return error;
  }
}
