/** Looks up the nodes that a call names. */
import { lookUp } from '../changes/look-up.js';
import { notFound, TreeError } from '../errors.js';
import type { CallOptions } from '../model/arguments.js';
import { type AnyDocument, type AnyModel, isDocument } from '../model/internals.js';
import { baseModelOf, layoutOf, openStore } from '../model/open.js';
import { idOf, parentIdFrom, sessionFor, treeNamedBy, treeOfDocument } from '../model/references.js';
import { hiddenAmong } from '../model/visible.js';
import type { Row, Tree } from '../store/place.js';
import { valueKey } from '../store/values.js';

type Role = 'node' | 'parent' | 'target';

const loadedTreeOf = (node: unknown) => (isDocument(node) && !node.isNew ? treeOfDocument(node) : undefined);

/**
 * The fields that place these nodes, as they are stored now. `near` is their likely tree, or a document in it.
 * A node in a tree that no loaded document vouches for must get past the model's query middleware.
 */
export async function storedRows(
  model: AnyModel,
  nodes: readonly unknown[],
  options: CallOptions,
  role: Role = 'node',
  near?: AnyDocument | Tree,
): Promise<Row[]> {
  const store = await openStore(model);
  const session = sessionFor(model, options, role === 'node' ? nodes.find(isDocument) : undefined);
  const ids = nodes.map((node) => idOf(model, node));
  const known = [...nodes, near].flatMap((node) => loadedTreeOf(node) ?? []);
  const slice = await lookUp(store, session, {
    operations: [],
    ids,
    likelyTree: known[0] ?? (isDocument(near) ? undefined : near),
  });
  const rows = ids.map((id) => slice.rows.get(valueKey(id)));
  const vouched = new Set(known.map(({ key }) => key));
  const foreign = rows.filter((row): row is Row =>
    Boolean(row && store.layout.isScoped && !vouched.has(store.layout.treeOf(row).key)),
  );
  const hidden = await hiddenAmong(baseModelOf(model), foreign, { session: session ?? null });
  const missing = rows.findIndex((row) => !row || hidden.has(row));
  if (missing >= 0) throw notFound(role, ids[missing]);
  return rows as Row[];
}

export async function storedRow(
  model: AnyModel,
  node: unknown,
  options: CallOptions,
  role?: Role,
  near?: AnyDocument | Tree,
): Promise<Row> {
  return (await storedRows(model, [node], options, role, near))[0] as Row;
}

/** The tree of a call that may name a node in it. If it names a scope too, the two must agree. */
export async function treeAround(
  model: AnyModel,
  call: string,
  node: unknown,
  options: CallOptions,
  role: Role = 'parent',
): Promise<Tree> {
  const id = parentIdFrom(model, node);
  const layout = layoutOf(model);
  if (id === null || !layout.isScoped) return treeNamedBy(model, call, options.scope);
  const named = options.scope && treeNamedBy(model, call, options.scope);
  const tree = layout.treeOf(await storedRow(model, node, options, role, named));
  if (!named || named.key === tree.key) return tree;
  throw new TreeError(
    'TREE_SCOPE_MISMATCH',
    `Node ${id} is not in the scope given. Pass the node or the scope alone.`,
    [id],
  );
}
