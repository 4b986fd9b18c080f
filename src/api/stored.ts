/** Looks up the nodes that a call names. */

import { lookUp } from '../changes/look-up.js';
import { notFound, TreeError } from '../errors.js';
import type { CallOptions } from '../model/arguments.js';
import { showPlace } from '../model/document-state.js';
import { type AnyDocument, type AnyModel, isDocument, isNew, modelOf } from '../model/internals/index.js';
import { baseModelOf, layoutOf, openStore } from '../model/open.js';
import { idOf, parentIdFrom, sessionFor, treeNamedBy, treeOfDocument } from '../model/references.js';
import { hiddenAmong } from '../model/visible.js';
import type { Row, Tree } from '../store/place.js';
import { valueKey } from '../store/values.js';

type Role = 'node' | 'parent' | 'target';

const loadedTreeOf = (node: unknown) => (isDocument(node) && !isNew(node) ? treeOfDocument(node) : undefined);

/**
 * The fields that place a node, as they are stored now. `near` is its likely tree, or a document in that. A node in a
 * tree that no loaded document vouches for must get past the model's query middleware.
 */
export async function storedRow(
  model: AnyModel,
  node: unknown,
  options: CallOptions,
  role: Role = 'node',
  near?: AnyDocument | Tree,
): Promise<Row> {
  const store = await openStore(model);
  const session = sessionFor(model, options, role === 'node' && isDocument(node) ? node : undefined);
  const id = idOf(model, node);
  const known = [node, near].flatMap((each) => loadedTreeOf(each) ?? []);
  const likelyTree = known[0] ?? (isDocument(near) ? undefined : near);
  const row = (await lookUp(store, session, { operations: [], ids: [id], likelyTree })).rows.get(valueKey(id));
  if (!row) throw notFound(role, id);
  const isVouchedFor = !store.layout.isScoped || known.some(({ key }) => key === store.layout.treeOf(row).key);
  if (isVouchedFor || (await hiddenAmong(baseModelOf(model), [row], { session: session ?? null })).size === 0)
    return row;
  throw notFound(role, id);
}

/** Shows a node its place after a change. If another writer has deleted it since, the change was made all the same. */
export async function refresh(node: AnyDocument, options: CallOptions): Promise<void> {
  try {
    showPlace(node, await storedRow(modelOf(node), node, options));
  } catch (error) {
    if (!(error instanceof TreeError) || error.code !== 'TREE_NODE_NOT_FOUND') throw error;
  }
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
