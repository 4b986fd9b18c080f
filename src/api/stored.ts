/** The one node that a writing call starts from or aims at. */
import { type Role, TreeError } from '../errors.js';
import { type CallOptions, visibilityIn } from '../model/arguments.js';
import { showPlace } from '../model/document-state.js';
import { type AnyDocument, type AnyModel, modelOf } from '../model/internals/index.js';
import { storedRows } from '../model/named-nodes.js';
import { layoutOf } from '../model/open.js';
import { parentIdFrom } from '../model/references.js';
import { hasPlugin } from '../model/settings.js';
import { trustLoaded, visibleTree } from '../model/visibility.js';
import type { Row, Tree } from '../store/place.js';

export async function storedRow(
  model: AnyModel,
  node: unknown,
  options: CallOptions,
  role: Role = 'node',
  near?: Tree,
): Promise<Row> {
  return (await storedRows(model, [node], options, role, near))[0] as Row;
}

/** Shows a node its place after a change. If another writer has deleted it since, the change was made all the same. */
export async function refresh(node: AnyDocument, options: CallOptions): Promise<void> {
  if (!hasPlugin(modelOf(node))) return;
  try {
    showPlace(node, await storedRow(modelOf(node), node, options));
  } catch (error) {
    if (!(error instanceof TreeError) || error.code !== 'TREE_NODE_NOT_FOUND') throw error;
  }
}

export function outsideScope(id: unknown): TreeError {
  const message = `Node ${id} is not in the scope given. Pass the node or the scope alone.`;
  return new TreeError('TREE_SCOPE_MISMATCH', message, [id]);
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
  trustLoaded(visibilityIn(options), [node]);
  if (id === null || !layout.isScoped) return visibleTree(model, call, options);
  const named = options.scope && (await visibleTree(model, call, options));
  const tree = layout.treeOf(await storedRow(model, node, options, role, named));
  if (!named || named.key === tree.key) return tree;
  throw outsideScope(id);
}
