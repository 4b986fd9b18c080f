/** A document's values and state, past its getters, its setters and any path that hides a member. */
import type { Schema } from 'mongoose';
import type { Row } from '../../engine/store/place.js';
import { type AnyDocument, type AnyModel, inside } from './types.js';

export function modelOf(document: AnyDocument): AnyModel {
  return document.constructor as AnyModel;
}

/** A path may hide a document's `schema`, `save`, `isNew` and the like, so these go by Mongoose's own names for them. */
export function schemaOf(document: AnyDocument): Schema {
  return inside(document).$__schema;
}

export function saveDocument(document: AnyDocument, options?: object): Promise<AnyDocument> {
  return inside(document)[typeof document.save === 'function' ? 'save' : '$save'](options);
}

export function validateDocument(document: AnyDocument): Promise<void> {
  return inside(document)[typeof document.validate === 'function' ? 'validate' : '$validate']();
}

export function valueAt(document: AnyDocument, path: string): unknown {
  return inside(document).$get(path);
}

export function isNew(document: AnyDocument): boolean {
  return inside(document).$isNew;
}

export function isModified(document: AnyDocument, path: string): boolean {
  return inside(document).$isModified(path);
}

/** Whether a path holds a default: its own, or that of a subdocument around it. */
export function isDefault(document: AnyDocument, path: string): boolean {
  if (document.$isDefault(path)) return true;
  for (let dot = path.indexOf('.'); dot > 0; dot = path.indexOf('.', dot + 1)) {
    const [outer, inner] = [path.slice(0, dot), rawValue(document, path.slice(0, dot))];
    if (!isDocument(inner)) continue;
    return isDefault(inner, path.slice(dot + 1)) || (document.$isDefault(outer) && !document.isDirectModified(path));
  }
  return false;
}

export function markNew(document: AnyDocument): void {
  inside(document).$isNew = true;
}

export function strictnessOf(document: AnyDocument): boolean | 'throw' {
  return inside(document).$__.strictMode;
}

export function isDocument(value: unknown): value is AnyDocument {
  return typeof value === 'object' && value !== null && inside(value).$__ != null && inside(value)._doc != null;
}

export function isSubdocument(document: AnyDocument): boolean {
  return inside(document).$isSubdocument === true;
}

/** What a path holds, before getters. */
export function rawValue(document: AnyDocument, path: string): unknown {
  return inside(document).$__getValue(path);
}

/** What a path holds, before getters, and as an id if it is populated. */
export function storedValue(document: AnyDocument, path: string): unknown {
  const value = inside(document).$populated(path) ?? inside(document).$__getValue(path);
  return value?.isMongooseArray ? value.toObject() : value;
}

/** Sets a path as if it had been loaded: no setters run, and nothing is marked as modified. */
export function setAsLoaded(document: AnyDocument, path: string, value: unknown): void {
  inside(document).$__setValue(path, value);
  const { populated, savedState } = inside(document).$__;
  if (populated) delete populated[path];
  if (savedState) delete savedState[path];
}

export function castAsLoaded(document: AnyDocument, path: string, value: unknown): unknown {
  const type = schemaOf(document).path(path);
  return value == null || !type ? value : inside(type).cast(value, document, true);
}

export function getVirtualValue(document: AnyDocument, name: string): unknown {
  return inside(document).$$populatedVirtuals?.[name];
}

export function setVirtualValue(document: AnyDocument, name: string, value: unknown): void {
  const self = inside(document);
  if (value === undefined) {
    if (self.$$populatedVirtuals) delete self.$$populatedVirtuals[name];
    if (self.$__.populated) delete self.$__.populated[name];
    return;
  }
  self.$$populatedVirtuals ??= {};
  self.$$populatedVirtuals[name] = value;
}

/** For a save whose write was dropped, so that the version in memory stays the stored one. */
export function cancelVersionIncrement(document: AnyDocument): void {
  inside(document).$__.version = undefined;
}

/** A validated new document as `insertMany` would send it. The document is of no use afterwards. */
export function toNewRow(document: AnyDocument): Row {
  const versionKey = schemaOf(document).get('versionKey');
  if (typeof versionKey === 'string') inside(document).$__setValue(versionKey, 0);
  inside(document).initializeTimestamps?.();
  // The empty object would rule out Mongoose's quick way, and under `minimize: false` pass for a place.
  inside(document)._doc.treeInfo = undefined;
  return inside(document).$__hasOnlyPrimitiveValues?.() ? inside(document).$__toObjectShallow() : toRow(document);
}

export function toRow(document: AnyDocument): Row {
  return inside(document).toBSON();
}
