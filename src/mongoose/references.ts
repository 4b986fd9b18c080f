/** Reads the nodes, scopes and sessions that callers name. */
import type { Schema } from 'mongoose';
import type { Session } from '../engine/store/driver.js';
import type { Tree } from '../engine/store/place.js';
import { freshRead } from '../engine/store/reader.js';
import { type Fields, getPath, isPlainObject, parentOrNull, pick } from '../engine/store/values.js';
import { invalidOption } from '../errors.js';
import { type CallOptions, isPlainValue } from './arguments.js';
import {
  type AnyDocument,
  type AnyModel,
  ambientSession,
  castValue,
  discriminatorValueOf,
  isDefault,
  isDocument,
  isModified,
  isNew,
  modelOf,
  storedValue,
} from './internals/index.js';
import { baseModelOf, layoutOf } from './open.js';
import { settingsOf } from './settings.js';

/** Whether a value is a node, hydrated or lean, and not just its id. */
export function isNode(value: unknown): value is AnyDocument | Fields {
  return isDocument(value) || (isPlainObject(value) && '_id' in value);
}

/** A field of a hydrated or a lean node, as it is stored. */
export function fieldOf(node: AnyDocument | Fields, path: string): unknown {
  return isDocument(node) ? storedValue(node, path) : getPath(node, path);
}

/** A document's id, hydrated or lean. Any other value stays as it is. */
export function idOrValue(value: unknown): unknown {
  return isNode(value) ? fieldOf(value, '_id') : value;
}

export function withDiscriminators(model: AnyModel): Schema[] {
  return [model, ...Object.values(model.discriminators ?? {})].map(({ schema }) => schema);
}

/** Whether some type of node in the model's collection stores this path. */
export function isPathOfAnyType(model: AnyModel, path: string): boolean {
  return [model.schema, ...withDiscriminators(baseModelOf(model))].some((schema) => schema.pathType(path) === 'real');
}

export function castField(model: AnyModel, path: string, value: unknown, what: string): unknown {
  const type =
    model.schema.path(path) ??
    withDiscriminators(model)
      .find((schema) => schema.path(path))
      ?.path(path);
  if (!isPlainValue(value)) throw invalidOption(`${what} must be a plain value, such as a string.`);
  try {
    return type ? castValue(type, value) : value;
  } catch {
    throw invalidOption(`${what} must be a valid ${type?.instance}, which "${value}" is not.`, [value]);
  }
}

/** The id of a node that is given as a document, an id or an id string. */
export function idOf(model: AnyModel, node: unknown): unknown {
  if (isDocument(node) && storedValue(node, '_id') != null) return storedValue(node, '_id');
  return castField(model, '_id', idOrValue(node), 'A node must be a document or an id, and its id');
}

export function parentIdFrom(model: AnyModel, parent: unknown): unknown {
  return parentOrNull(parent) === null ? null : idOf(model, parent);
}

export function idsOf(model: AnyModel, nodes: unknown): unknown[] {
  return (Array.isArray(nodes) ? nodes : [nodes]).map((node) => idOf(model, node));
}

/** The scope values that a call gives, with a discriminator model's own key. */
export function scopeValues(model: AnyModel, given: Fields = {}): Fields {
  const { scope } = settingsOf(model);
  const unknownField = Object.keys(given).find(
    (key) => !scope.some((field) => field === key || field.startsWith(`${key}.`)),
  );
  if (unknownField)
    throw invalidOption(
      `"${unknownField}" is not a scope field of ${model.modelName}, which has ${scope.join(', ') || 'none'}.`,
    );
  const ownType = discriminatorValueOf(model);
  const values: Fields = {};
  for (const field of scope) {
    const value = field in given ? given[field] : getPath(given, field);
    const cast = value == null ? value : castField(model, field, idOrValue(value), `The scope's ${field}`);
    const isOwnType = ownType !== undefined && field === model.schema.get('discriminatorKey');
    if (isOwnType && cast !== undefined && cast !== ownType)
      throw invalidOption(`${model.modelName} has only nodes whose ${field} is ${ownType}.`);
    if (isOwnType || cast !== undefined) values[field] = isOwnType ? ownType : cast;
  }
  return values;
}

/** The tree of a call that names no node. */
export function treeNamedBy(model: AnyModel, call: string, given: Fields | undefined): Tree {
  const values = scopeValues(model, given);
  const { scope } = settingsOf(model);
  const missing = scope.filter((field) => !(field in values));
  if (missing.length > 0)
    throw invalidOption(`${call}() needs to know which tree is meant. Pass { scope: { ${missing.join(', ')} } }.`);
  return layoutOf(model).treeWith(scope.map((field) => values[field]));
}

/** A document's tree as loaded, or undefined if its scope was not selected, is only a default, or has unsaved edits. */
export function treeOfDocument(document: AnyDocument): Tree | undefined {
  const model = modelOf(document);
  const layout = layoutOf(model);
  const isFilledIn = (field: string) => isDefault(document, field) && field !== model.schema.get('discriminatorKey');
  const isKnown = (field: string) =>
    isNew(document) || (document.isSelected(field) && !isModified(document, field) && !isFilledIn(field));
  if (!layout.scopeFields.every(isKnown)) return undefined;
  return layout.treeWith(layout.scopeFields.map((field) => storedValue(document, field)));
}

/** In Mongoose's order: the option, where null opts out, then the document's session, then the ambient one. */
export function sessionFor(
  model: AnyModel,
  options: Pick<CallOptions, 'session'>,
  document?: AnyDocument,
): Session | undefined {
  if (options.session !== undefined) return options.session ?? undefined;
  return document?.$session() ?? ambientSession(model);
}

/** For passing a call's session on to Mongoose, which looks up the ambient one by itself. */
export function sessionOption(options: CallOptions, document?: AnyDocument): { session?: Session | null } {
  const session = options.session === undefined ? (document?.$session() ?? undefined) : options.session;
  return session === undefined ? {} : { session };
}

/** The options of a query that a write depends on, whatever the schema or the connection prefer for reads. */
export function freshQueryOptions(model: AnyModel, options: CallOptions, document?: AnyDocument): Fields {
  const fresh = pick({ ...freshRead(sessionFor(model, options, document)) }, ['readPreference', 'readConcern']);
  return { ...sessionOption(options, document), ...fresh };
}
