/** The calls that place one node. Its move is a save, so that its middleware runs. */

import { dryRun } from '../engine/changes/submit.js';
import { readUpdate } from '../engine/plan/edit.js';
import type { Operation, Target } from '../engine/plan/operations.js';
import { getPath, isPlainObject, omit, sameValue, withPaths } from '../engine/store/values.js';
import { invalidOption, notFound, TreeError, type TreeErrorCode } from '../errors.js';
import { parseKey } from '../keys/keys.js';
import { OF_WRITES, passedOn, readOptions, visibilityIn } from '../mongoose/arguments.js';
import { assignedParentOf, inheritedFields, inheritScope } from '../mongoose/assignment.js';
import { withContext } from '../mongoose/context.js';
import { showPlace, stateOf } from '../mongoose/document-state.js';
import {
  type AnyDocument,
  bookkeepingPaths,
  getVirtualValue,
  isDocument,
  isNew,
  modelOf,
  saveDocument,
  schemaOf,
  setAsLoaded,
  setVirtualValue,
  storedValue,
  toRow,
} from '../mongoose/internals/index.js';
import { baseModelOf, layoutOf } from '../mongoose/open.js';
import { idOf, sessionOption, treeOfDocument } from '../mongoose/references.js';
import { settingsOf } from '../mongoose/settings.js';
import { hiddenAmong, loadNode, trustLoaded } from '../mongoose/visibility.js';
import { loadedParentId } from './reads/loaded.js';
import { assertSortable, type Destination, readDestination, refresh, storedRow } from './targets.js';

/** No call leads from here to the planner: the target waits in the document's state until the seam asks `targetOf`. */
function request(node: AnyDocument, target: Target): void {
  Object.assign(stateOf(node), { target, isRefused: false });
  // This makes the save write something, and tells that write that it is about the node's place.
  node.markModified(settingsOf(modelOf(node)).parentField);
}

/** Lets validators and hooks see the parent that the node is about to get, and gives a new node its scope. */
async function showDestination(node: AnyDocument, { anchor, target, options }: Destination): Promise<void> {
  const model = modelOf(node);
  const { parentField } = settingsOf(model);
  const needsRow = anchor && (anchor.role === 'target' || (isNew(node) && inheritedFields(node).length > 0));
  const row = needsRow
    ? await storedRow(
        model,
        anchor.given,
        { ...options, ...sessionOption(options, node) },
        anchor.role,
        treeOfDocument(node),
      )
    : undefined;
  const parentId = 'parentId' in target ? target.parentId : row && (row[parentField] ?? null);
  const shown = storedValue(node, parentField);
  if (parentId !== undefined && (shown === undefined || !sameValue(parentId, shown))) node.$set(parentField, parentId);
  if (row && isNew(node)) inheritScope(node, row);
}

/** Returns what takes back all that a move does to a document, the update time that its save sets included. */
function restorerOf(node: AnyDocument): () => void {
  const { parentField, scope } = settingsOf(modelOf(node));
  const paths = [parentField, ...scope, ...bookkeepingPaths(schemaOf(node))];
  const values = paths.map((path) => [path, storedValue(node, path), node.isDirectModified(path)] as const);
  const { target, isParentAssigned, inherited } = stateOf(node);
  const parent = getVirtualValue(node, 'parent');
  return () => {
    Object.assign(stateOf(node), { target, isParentAssigned, inherited });
    for (const [path, value, wasModified] of values) {
      if (!sameValue(storedValue(node, path), value)) setAsLoaded(node, path, value);
      if (wasModified || !node.isDirectModified(path)) continue;
      // After a failed save, Mongoose unmarks only a path that has been marked again.
      node.markModified(path);
      node.unmarkModified(path);
    }
    if (parent !== undefined) setVirtualValue(node, 'parent', parent);
  };
}

export async function moveNow(node: AnyDocument, destination: Destination): Promise<AnyDocument> {
  const restore = restorerOf(node);
  if (destination.target.kind === 'sorted') await assertSortable(modelOf(node), 'moveTo', destination, node);
  await showDestination(node, destination);
  request(node, destination.target);
  try {
    return await saveDocument(node, { ...sessionOption(destination.options), ...passedOn(destination.options) });
  } catch (error) {
    // A move that was not made must not happen with some later save.
    if (stateOf(node).target === destination.target) restore();
    throw error;
  }
}

async function swap(node: AnyDocument, call: string, kind: 'up' | 'down', options: unknown): Promise<AnyDocument> {
  const { parentField } = settingsOf(modelOf(node));
  const isReparented =
    stateOf(node).isParentAssigned && !sameValue(storedValue(node, parentField), loadedParentId(node, parentField));
  if (isReparented) throw invalidOption(`${call}() moves a node among its stored siblings. Save its new parent first.`);
  return moveNow(node, { target: { kind }, options: readOptions(call, options, ...OF_WRITES) });
}

const REFUSALS: TreeErrorCode[] = [
  'TREE_CYCLE',
  'TREE_NODE_NOT_FOUND',
  'TREE_SCOPE_MISMATCH',
  'TREE_RULE',
  'TREE_LIMIT',
  'TREE_CONFLICT',
];

/** What `moveTo` would come to: an update with the node's unsaved edits, or an insert with the target's scope. */
async function operationFor(node: AnyDocument, { target, anchor, options }: Destination): Promise<Operation> {
  const model = modelOf(node);
  const [layout, row] = [layoutOf(model), toRow(node)];
  if (isNew(node)) {
    const there =
      anchor && (await storedRow(model, anchor.given, { ...options, ...sessionOption(options, node) }, anchor.role));
    const scope = there ? inheritedFields(node).map((field) => [field, getPath(there, field)]) : [];
    return { kind: 'insert', rows: [withPaths(row, Object.fromEntries(scope))], options: {}, target };
  }
  const edits = Object.fromEntries(node.directModifiedPaths().map((path) => [path, getPath(row, path)]));
  const edit = readUpdate(layout, { $set: omit(edits, layout.parentField) });
  const documentId = idOf(model, node);
  return { kind: 'update', method: 'updateOne', filter: { _id: documentId }, options: {}, edit, target, documentId };
}

export const placingMethods = {
  setPosition(this: AnyDocument, nv: unknown, dv?: unknown) {
    request(this, { kind: 'key', positions: parseKey(nv, dv), parentId: undefined });
    return this;
  },

  async moveTo(this: AnyDocument, target: unknown, options?: unknown) {
    return moveNow(this, readDestination(modelOf(this), 'moveTo', target, options));
  },

  async moveUp(this: AnyDocument, options?: unknown) {
    return swap(this, 'moveUp', 'up', options);
  },

  async moveDown(this: AnyDocument, options?: unknown) {
    return swap(this, 'moveDown', 'down', options);
  },

  async canMoveTo(this: AnyDocument, given: unknown, more?: unknown) {
    const model = modelOf(this);
    const destination = readDestination(model, 'canMoveTo', given, more);
    await assertSortable(model, 'canMoveTo', destination, this);
    trustLoaded(visibilityIn(destination.options), [assignedParentOf(this)]);
    try {
      const operation = await operationFor(this, destination);
      await withContext(model, destination.options, this, (context) => dryRun(context, operation));
      return true;
    } catch (error) {
      if (error instanceof TreeError && REFUSALS.includes(error.code)) return false;
      throw error;
    }
  },

  async addChild(this: AnyDocument, data: unknown, given?: unknown) {
    const { index, ...rest } = readOptions('addChild', given, 'index', ...OF_WRITES);
    const options = { ...sessionOption(rest, this), ...passedOn(rest) };
    const model = modelOf(this);
    let child: AnyDocument | null;
    if (isDocument(data)) {
      child = data;
    } else if (isPlainObject(data) && !('_id' in data && 'treeInfo' in data)) {
      // A child is of its parent's type only where each type has its own tree.
      const key = model.schema.get('discriminatorKey') as string;
      const isOwnType = settingsOf(model).scope.includes(key) && data[key] === undefined;
      child = new (isOwnType ? model : baseModelOf(model))(data);
    } else {
      const [base, id] = [baseModelOf(model), idOf(model, data)];
      child = await loadNode(base, id, options);
      // The middleware of `findOne` need not be that of `find`.
      if (!child || (await hiddenAmong(base, options, [toRow(child)])).size > 0) throw notFound('node', id);
    }
    await moveNow(child as AnyDocument, readDestination(model, 'addChild', { parent: this, index }, options));
    const { parentRow } = stateOf(child as AnyDocument);
    if (parentRow && sameValue(parentRow._id, idOf(model, this))) showPlace(this, parentRow);
    else await refresh(this, options);
    return child;
  },
};
