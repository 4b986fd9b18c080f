/** What assigning to `parent`, the parent field and `treeInfo` does to a document. */

import type { Schema } from 'mongoose';
import { PATH } from '../engine/store/place.js';
import {
  type Fields,
  getPath,
  hasItems,
  isPlainObject,
  omit,
  parentOrNull,
  sameValue,
} from '../engine/store/values.js';
import { parentWithoutId } from '../errors.js';
import { peekState, stateOf } from './document-state.js';
import {
  type AnyDocument,
  type AnyModel,
  baseSchemaOf,
  beforePopulating,
  getVirtualValue,
  isDefault,
  isDocument,
  isNew,
  modelOf,
  schemaOf,
  setVirtualValue,
  storedValue,
  wrap,
} from './internals/index.js';
import { isBareLink } from './links.js';
import { fieldOf, isNode } from './references.js';
import { settingsOf } from './settings.js';
import { translatePaths, withOneParent, withoutKnownParent } from './translate.js';

/** The scope fields that a new node takes from its parent. A default gives way, unless it belongs to the node's type. */
export function inheritedFields(document: AnyDocument): string[] {
  const schema = schemaOf(document);
  const defaultIn = (owner: Schema, field: string) => owner.path(field)?.options.default;
  return settingsOf(modelOf(document)).scope.filter((field) => {
    if (field === schema.get('discriminatorKey')) return false;
    if (defaultIn(schema, field) !== defaultIn(baseSchemaOf(schema) ?? schema, field)) return false;
    return storedValue(document, field) === undefined || isImplied(document, field);
  });
}

export function inheritScope(document: AnyDocument, from: AnyDocument | Fields): void {
  for (const field of inheritedFields(document)) {
    if (fieldOf(from, field) === undefined) continue;
    document.$set(field, fieldOf(from, field));
    stateOf(document).inherited = { ...stateOf(document).inherited, [field]: storedValue(document, field) };
  }
}

/** A loaded node's own fields, sent back with one of the two names changed, repeat its parent under the other. */
export function withoutOwnParent(document: AnyDocument, fields: Fields): Fields {
  const settings = settingsOf(modelOf(document));
  if (isNew(document) || !isPlainObject(fields) || fields.parent === undefined) return fields;
  const shown = storedValue(document, settings.parentField);
  // A parent that populate did not find comes back as null, which cannot be told from a wish to be a root.
  if (fields.parent === null && shown != null && getVirtualValue(document, 'parent') === null) return fields;
  const path = storedValue(document, PATH) as unknown[] | undefined;
  const stored = path ? (path.at(-1) ?? null) : shown;
  return withoutKnownParent(settings, withoutKnownParent(settings, fields, stored), shown);
}

const assignedParents = new WeakMap<AnyDocument, AnyDocument | Fields>();

/**
 * A parent that was assigned unsaved may have got its id since, from a hook such as a sequence plugin's. Returns the id
 * if so.
 */
export function followAssignedParent(document: AnyDocument): unknown {
  const parent = assignedParentOf(document);
  if (!parent) return undefined;
  const { parentField } = settingsOf(modelOf(document));
  const id = fieldOf(parent, '_id');
  if (id == null) throw parentWithoutId();
  if (sameValue(id, storedValue(document, parentField))) return undefined;
  return storedValue(document.$set('parent', parent), parentField);
}

/** Whether a new node's scope value is a default or its parent's, and so not the application's word. */
export function isImplied(document: AnyDocument, field: string): boolean {
  const inherited = peekState(document)?.inherited?.[field];
  return isDefault(document, field) || (inherited !== undefined && sameValue(storedValue(document, field), inherited));
}

/** The document that was assigned as a node's parent, and still is. */
export function assignedParentOf(document: AnyDocument): AnyDocument | Fields | undefined {
  return peekState(document)?.isParentAssigned ? assignedParents.get(document) : undefined;
}

/** A setter of the application's may store the children in a way of its own. */
function noteNestedInput(document: AnyDocument, childrenField: string, children: unknown): void {
  if (isNew(document) && isBareLink(schemaOf(document), childrenField))
    stateOf(document).hasNestedInput = hasItems(children);
}

export function interceptAssignments(
  model: AnyModel,
  onConstruct: (document: AnyDocument, source: unknown) => void,
): void {
  const settings = settingsOf(model);
  const { parentField } = settings;
  const original = model.prototype.$set;

  function assignParent(document: AnyDocument, path: string, parent: unknown, type: unknown, options: unknown): void {
    const isConstructing = type === true;
    if (isConstructing && parent === undefined) return;
    // A document that is assigned to the stored field itself populates it, as any reference in Mongoose does.
    const keepsDocument = path === parentField && isDocument(parent) && fieldOf(parent, '_id') != null;
    if (isDocument(parent) || (isNode(parent) && parent._id === undefined)) assignedParents.set(document, parent);
    else assignedParents.delete(document);
    original.call(
      document,
      parentField,
      parentOrNull(isNode(parent) && !keepsDocument ? fieldOf(parent, '_id') : parent),
      type,
      options,
    );
    if (parentField !== 'parent')
      setVirtualValue(document, 'parent', path === 'parent' && isNode(parent) ? parent : undefined);
    const state = stateOf(document);
    state.isParentAssigned = true;
    if (state.isRefused) Object.assign(state, { target: undefined, isRefused: false });
    // The value in memory may be stale, so only the write can tell whether this is a move.
    if (!isNew(document)) document.markModified(parentField);
    else if (isNode(parent)) inheritScope(document, parent);
  }

  function set(this: AnyDocument, path: unknown, value: unknown, type: unknown, options: unknown) {
    if (typeof path !== 'string') {
      if (type === true && value === undefined) onConstruct(this, path);
      if (value) return original.call(this, path, value, type, options);
      return original.call(this, withOneParent(settings, withoutOwnParent(this, path as Fields)), value, type, options);
    }
    const state = peekState(this);
    if (path === 'treeInfo' || state?.kept?.includes(path)) return this;
    if (path === settings.childrenField) noteNestedInput(this, path, value);
    if (path.startsWith('treeInfo.')) stateOf(this).innerWrite = path;
    if (state?.inherited?.[path] !== undefined) state.inherited = omit(state.inherited, path);
    if (path === 'parent' && state?.isPopulatingParent) {
      state.isPopulatingParent = false;
    } else if (path === 'parent' || path === parentField) {
      assignParent(this, path, value, type, options);
      return this;
    }
    return original.call(this, path, value, type, options);
  }

  model.prototype.$set = set;
  // A path or a method of the application's may have this name.
  if (!Object.hasOwn(model.prototype, 'set')) model.prototype.set = set;
  if (parentField !== 'parent') {
    wrap(model.prototype, 'isModified', (_: AnyDocument, isModified, paths: unknown, ...rest: unknown[]) =>
      isModified(translatePaths(settings, paths), ...rest),
    );
    beforePopulating(model, 'parent', (document) => {
      stateOf(document).isPopulatingParent = true;
    });
  }
  wrap(model.prototype, 'overwrite', (document: AnyDocument, overwrite: (fields: Fields) => unknown, given: Fields) => {
    const replacement = withOneParent(settings, withoutOwnParent(document, given));
    const state = stateOf(document);
    const omitted = [parentField, 'parent', ...settings.scope].filter(
      (field) => getPath(replacement, field) === undefined,
    );
    const nested = omitted
      .filter((field) => field.includes('.'))
      .map((field) => [field, storedValue(document, field)] as const);
    state.kept = omitted;
    try {
      overwrite(replacement);
    } finally {
      state.kept = undefined;
    }
    // A nested scope field goes with the object around it, and is put back.
    for (const [field, value] of nested) if (value !== undefined) document.$set(field, value);
    return document;
  });
}
