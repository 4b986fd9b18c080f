/** The calls that place one node or order its children. A node's own move is a save, so that its middleware runs. */
import { sortChildren } from '../changes/arrange.js';
import { deleteBelow } from '../changes/delete.js';
import { canPlace } from '../changes/feasible.js';
import type { Target } from '../changes/slot.js';
import { notFound } from '../errors.js';
import { parseKey } from '../keys/keys.js';
import { readOptions } from '../model/arguments.js';
import { inheritedFields, inheritScope } from '../model/assignment.js';
import { withContext } from '../model/context.js';
import { showPlace, stateOf } from '../model/document-state.js';
import { type AnyDocument, type AnyModel, isDocument, modelOf, toRow } from '../model/internals.js';
import { baseModelOf } from '../model/open.js';
import { idOf, sessionOption, treeNamedBy } from '../model/references.js';
import { settingsOf } from '../model/settings.js';
import { getPath, isPlainObject, type Row } from '../store/values.js';
import { storedRow } from './stored.js';
import { type Destination, readDestination, readSort } from './targets.js';

function request(node: AnyDocument, target: Target): void {
  stateOf(node).target = target;
  // This makes the save write something, and tells that write that it is about the node's place.
  node.markModified(settingsOf(modelOf(node)).parentField);
}

/** Gives a new node what it needs of its destination before validation: the parent id, and the scope. */
async function prepareNew(node: AnyDocument, { anchor, target, options }: Destination): Promise<void> {
  const model = modelOf(node);
  const settings = settingsOf(model);
  if (!node.isNew || !anchor) return;
  const needsParent = 'id' in target && model.schema.path(settings.parentField).isRequired;
  const needsScope = inheritedFields(node).length > 0;
  if (anchor.role === 'parent') node.set(settings.parentField, anchor.id);
  if (!needsParent && !needsScope) return;
  const row = await storedRow(model, anchor.id, sessionOption(options, node), anchor.role);
  if (needsParent) node.set(settings.parentField, row[settings.parentField]);
  inheritScope(node, row);
}

async function moveNow(node: AnyDocument, destination: Destination): Promise<AnyDocument> {
  const { parentField } = settingsOf(modelOf(node));
  await prepareNew(node, destination);
  const state = stateOf(node);
  const before = { target: state.target, isModified: node.isDirectModified(parentField) };
  request(node, destination.target);
  try {
    return await node.save(sessionOption(destination.options));
  } catch (error) {
    // A move that failed must not happen with some later save.
    if (state.target === destination.target) state.target = before.target;
    if (!before.isModified) node.unmarkModified(parentField);
    throw error;
  }
}

async function refresh(node: AnyDocument, options: Row): Promise<void> {
  showPlace(node, await storedRow(modelOf(node), node, options));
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
    return moveNow(this, { target: { kind: 'up' }, options: readOptions('moveUp', options, 'session') });
  },

  async moveDown(this: AnyDocument, options?: unknown) {
    return moveNow(this, { target: { kind: 'down' }, options: readOptions('moveDown', options, 'session') });
  },

  async canMoveTo(this: AnyDocument, given: unknown, more?: unknown) {
    const model = modelOf(this);
    const { target, anchor, options } = readDestination(model, 'canMoveTo', given, more);
    const row = toRow(this);
    const edited = this.directModifiedPaths().map((path) => [path, getPath(row, path)]);

    const candidate = this.isNew
      ? { row, inherits: inheritedFields(this), anchorId: anchor?.id }
      : { id: idOf(model, this), edits: Object.fromEntries(edited) };
    return withContext(model, options, this, (context) => canPlace(context, candidate, target));
  },

  async addChild(this: AnyDocument, data: unknown, given?: unknown) {
    const { index, ...rest } = readOptions('addChild', given, 'index', 'session');
    const options = sessionOption(rest, this);
    const model = modelOf(this);
    let child: AnyDocument | null;
    if (isDocument(data)) {
      child = data;
    } else if (isPlainObject(data)) {
      // A child is of its parent's type only where each type has its own tree.
      const key = model.schema.get('discriminatorKey') as string;
      const isOwnType = settingsOf(model).scope.includes(key) && data[key] === undefined;
      child = new (isOwnType ? model : baseModelOf(model))(data);
    } else {
      child = await baseModelOf(model).findOne({ _id: idOf(model, data) }, null, options);
      if (!child) throw notFound('node', data);
    }
    await moveNow(child as AnyDocument, readDestination(model, 'addChild', { parent: this, index }, options));
    await refresh(this, options);
    return child;
  },

  async sortChildren(this: AnyDocument, sort: unknown, given?: unknown) {
    const model = modelOf(this);
    const options = readOptions('sortChildren', given, 'session');
    const order = readSort(model, 'sortChildren', sort);
    await withContext(model, options, this, (context) => sortChildren(context, { id: idOf(model, this) }, order));
    await refresh(this, options);
    return this;
  },

  async deleteDescendants(this: AnyDocument, given?: unknown) {
    const model = modelOf(this);
    const options = readOptions('deleteDescendants', given, 'session');
    const id = idOf(model, this);
    await withContext(model, options, this, (context) => deleteBelow(context, id));
    await refresh(this, options);
    return this;
  },
};

export const placingStatics = {
  async sortRoots(this: AnyModel, sort: unknown, given?: unknown) {
    const options = readOptions('sortRoots', given, 'scope', 'session');
    const [tree, order] = [treeNamedBy(this, 'sortRoots', options.scope), readSort(this, 'sortRoots', sort)];
    await withContext(this, options, undefined, (context) => sortChildren(context, { tree }, order));
  },
};
