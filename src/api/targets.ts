/** Reads where a call is to put nodes, and finds the stored nodes that it starts from or aims at. */

import type { Target } from '../engine/plan/operations.js';
import type { Row, Tree } from '../engine/store/place.js';
import { isPlainObject, pick, type Sort } from '../engine/store/values.js';
import { invalidOption, type Role, TreeError } from '../errors.js';
import {
  type CallOption,
  type CallOptions,
  OF_WRITES,
  parseSort,
  readOptions,
  VISIBILITY,
  visibilityIn,
} from '../mongoose/arguments.js';
import { showPlace } from '../mongoose/document-state.js';
import { assertKnownNames } from '../mongoose/guards.js';
import { type AnyDocument, type AnyModel, modelOf } from '../mongoose/internals/index.js';
import { layoutOf } from '../mongoose/open.js';
import { fieldOf, idOf, parentIdFrom } from '../mongoose/references.js';
import { hasPlugin, settingsOf } from '../mongoose/settings.js';
import { translateSort } from '../mongoose/translate.js';
import { storedRows, trustLoaded, visibleTree } from '../mongoose/visibility.js';

// The one node that a writing call starts from or aims at.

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

export interface Destination {
  readonly target: Target;
  /** The stored node that the target names, if it names one. */
  readonly anchor?: { id: unknown; given: unknown; role: 'parent' | 'target' };
  /** The call's options, with a session that was given in the target. */
  readonly options: CallOptions;
}

export function readSort(model: AnyModel, call: string, given: unknown): Sort {
  const sort = parseSort(given);
  if (!sort) throw invalidOption(`${call}() needs a sort, such as 'name' or { name: -1 }.`);
  return translateSort(settingsOf(model), sort);
}

/** A sort decides where nodes are stored, so a misspelt name in it must not pass. */
export async function assertSortable(
  model: AnyModel,
  call: string,
  { target, options }: Destination,
  node?: AnyDocument,
) {
  const names = target.kind === 'sorted' ? Object.keys(target.sort) : [];
  await assertKnownNames(
    model,
    call,
    names.filter((name) => !node || fieldOf(node, name) === undefined),
    options,
  );
}

/** Reads `{ before | after, parent? }` or `{ parent, index | sortedBy }`, and the options that follow it. */
export function readDestination(
  model: AnyModel,
  call: string,
  given: unknown,
  more: unknown,
  ...allowed: CallOption[]
): Destination {
  const {
    session,
    signal,
    maxTimeMS,
    withHidden,
    [VISIBILITY]: _,
    ...place
  } = readOptions(call, given ?? {}, 'before', 'after', 'parent', 'index', 'sortedBy', ...OF_WRITES);
  const inTarget = pick({ session, signal, maxTimeMS, withHidden }, OF_WRITES);
  const options = readOptions(
    call,
    isPlainObject(more ?? {}) ? { ...inTarget, ...Object(more) } : more,
    ...OF_WRITES,
    ...allowed,
  );
  trustLoaded(visibilityIn(options), [place.parent, place.before, place.after]);
  const named = Object.entries(place).flatMap(([name, value]) => (value === undefined ? [] : name));
  const side = (['before', 'after'] as const).find((name) => named.includes(name));
  if (
    named.length === 0 ||
    (side && named.some((name) => name !== side && name !== 'parent')) ||
    (named.includes('index') && named.includes('sortedBy'))
  ) {
    throw invalidOption(`${call}() takes one of { before }, { after }, { parent, index } and { parent, sortedBy }.`);
  }
  if (side) {
    const id = idOf(model, place[side]);
    const under = place.parent === undefined ? undefined : parentIdFrom(model, place.parent);
    return { target: { kind: side, id, under }, anchor: { id, given: place[side], role: 'target' }, options };
  }
  const parentId = 'parent' in place ? parentIdFrom(model, place.parent) : undefined;
  const target: Target = place.sortedBy
    ? { kind: 'sorted', parentId, sort: readSort(model, call, place.sortedBy) }
    : { kind: 'index', parentId, index: place.index ?? -1 };
  return {
    target,
    anchor: parentId == null ? undefined : { id: parentId, given: place.parent, role: 'parent' },
    options,
  };
}
