/** What assigning to `parent`, the parent field and `treeInfo` does to a document. */
import type { Schema } from 'mongoose';
import { type Fields, getPath, parentOrNull, sameValue } from '../store/values.js';
import { peekState, stateOf } from './document-state.js';
import {
  type AnyDocument,
  type AnyModel,
  baseSchemaOf,
  beforePopulating,
  isDocument,
  modelOf,
  setVirtualValue,
  storedValue,
  wrap,
} from './internals.js';
import { fieldOf, isNode } from './references.js';
import { settingsOf } from './settings.js';
import { withOneParent } from './translate.js';

/** The scope fields that a new node takes from its parent. A default gives way, unless it belongs to the node's type. */
export function inheritedFields(document: AnyDocument): string[] {
  const { schema } = document;
  const defaultIn = (owner: Schema, field: string) => owner.path(field)?.options.default;
  return settingsOf(modelOf(document)).scope.filter((field) => {
    if (field === schema.get('discriminatorKey')) return false;
    if (defaultIn(schema, field) !== defaultIn(baseSchemaOf(schema) ?? schema, field)) return false;
    const [value, inherited] = [storedValue(document, field), peekState(document)?.inherited?.[field]];
    return (
      value === undefined || document.$isDefault(field) || (inherited !== undefined && sameValue(value, inherited))
    );
  });
}

export function inheritScope(document: AnyDocument, from: AnyDocument | Fields): void {
  for (const field of inheritedFields(document)) {
    if (fieldOf(from, field) === undefined) continue;
    document.$set(field, fieldOf(from, field));
    stateOf(document).inherited = { ...stateOf(document).inherited, [field]: storedValue(document, field) };
  }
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
    const keepsDocument = path === parentField && isDocument(parent);
    original.call(
      document,
      parentField,
      isNode(parent) && !keepsDocument ? fieldOf(parent, '_id') : parentOrNull(parent),
      type,
      options,
    );
    if (parentField !== 'parent')
      setVirtualValue(document, 'parent', path === 'parent' && isNode(parent) ? parent : undefined);
    const state = stateOf(document);
    state.isParentAssigned = true;
    if (state.isRefused) Object.assign(state, { target: undefined, isRefused: false });
    // The value in memory may be stale, so only the write can tell whether this is a move.
    if (!document.isNew) document.markModified(parentField);
    else if (isNode(parent)) inheritScope(document, parent);
  }

  function set(this: AnyDocument, path: unknown, value: unknown, type: unknown, options: unknown) {
    if (typeof path !== 'string') {
      if (type === true && value === undefined) onConstruct(this, path);
      return original.call(this, value ? path : withOneParent(settings, path as Fields), value, type, options);
    }
    const state = peekState(this);
    if (path === 'treeInfo' || state?.kept?.includes(path)) return this;
    if (path.startsWith('treeInfo.')) stateOf(this).innerWrite = path;
    if (path === 'parent' && state?.isPopulatingParent) {
      state.isPopulatingParent = false;
    } else if (path === 'parent' || path === parentField) {
      assignParent(this, path, value, type, options);
      return this;
    }
    return original.call(this, path, value, type, options);
  }

  Object.assign(model.prototype, { $set: set, set });
  if (parentField !== 'parent') {
    beforePopulating(model, 'parent', (document) => {
      stateOf(document).isPopulatingParent = true;
    });
  }
  wrap(
    model.prototype,
    'overwrite',
    (document: AnyDocument, overwrite: (fields: Fields) => unknown, replacement: Fields) => {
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
    },
  );
}
