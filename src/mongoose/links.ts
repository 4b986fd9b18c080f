/**
 * The virtuals that link a node to others: `parent`, its children and `ancestors`. They stay out of the schema's `tree`,
 * so the application can define the same names afterwards, and a subdocument keeps its own `parent()`.
 */

import type { Schema } from 'mongoose';
import { PATH } from '../engine/store/place.js';
import type { Fields } from '../engine/store/values.js';
import { invalidOption } from '../errors.js';
import {
  type AnyDocument,
  type AnyModel,
  baseSchemaOf,
  getVirtualValue,
  isDocument,
  isNew,
  isSubdocument,
  modelOf,
  newVirtual,
  rawValue,
  schemaOf,
  setAsLoaded,
  setVirtualValue,
  strictnessOf,
  unskippable,
  type Virtual,
  valueAt,
  virtualsOf,
  wrap,
} from './internals/index.js';
import { baseModelOf } from './open.js';
import { POPULATES_CHILDREN } from './queries.js';
import { SETTINGS, type Settings } from './settings.js';
import { siblingOrder } from './translate.js';

export const ANCESTORS = 'ancestors';

/** One schema can serve several models, and a lean node does not know its own. So each call says whose turn it is. */
let populating: AnyModel | undefined;
const latestModels = new WeakMap<Settings, AnyModel>();
/** Those whose model has been compiled under one name on several connections, such as one for each tenant. */
const onManyConnections = new WeakSet<Settings>();

export function withPopulatingModel<Result>(model: AnyModel, populate: () => Result): Result {
  const outer = populating;
  populating = model;
  try {
    return populate();
  } finally {
    populating = outer;
  }
}

/** The `ref` of a link: it gives the model of a node's relatives. */
export function refFor(settings: Settings): (node: unknown) => AnyModel | string | undefined {
  return (node) => {
    const own = isDocument(node) && !isSubdocument(node) ? modelOf(node) : populating;
    if (own && SETTINGS in own) return baseModelOf(own);
    const latest = latestModels.get(settings);
    // Mongoose looks a name up on the caller's connection.
    return latest && (onManyConnections.has(settings) ? latest.modelName : latest);
  };
}

/** Where nothing is populated, a field that is stored under the name, but is not in the schema, shows through. */
function readLink(this: unknown, value: unknown, { path }: Virtual): unknown {
  if (value !== undefined || !isDocument(this)) return value;
  return getVirtualValue(this, path) ?? rawValue(this, path);
}

function writeLink(this: AnyDocument, value: unknown, { path, options }: Virtual): unknown {
  if (path === ANCESTORS && strictnessOf(this) === false) {
    setAsLoaded(this, path, value);
    this.markModified(path);
    return value;
  }
  const nodes = [value].flat().filter((node) => typeof node === 'object' && node !== null);
  setVirtualValue(this, path, options.justOne ? (nodes[0] ?? null) : nodes);
  return value;
}

/** Whether the name is the plugin's link, and not a populate virtual or a path of the application's. */
export function isLink(schema: Schema, name: string): boolean {
  return virtualsOf(schema)[name]?.setters.includes(writeLink) === true;
}

/** Whether a value that is assigned to the name would reach no code of the application's. */
export function isBareLink(schema: Schema, name: string): boolean {
  const virtual = virtualsOf(schema)[name];
  // A virtual that the application has declared for `populate` has one setter too, which is Mongoose's.
  return virtual?.setters.length === 1 && (isLink(schema, name) || virtual.options.localField === '_id');
}

/** A virtual that only has getters or setters keeps them. One that can be populated is left alone, and returned. */
function link(schema: Schema, name: string, options: Fields): Virtual | undefined {
  if (isLink(schema, name)) return undefined;
  const virtual = virtualsOf(schema)[name] ?? newVirtual(schema, name);
  if (virtual.options.ref || virtual.options.refPath) return virtual;
  virtual.options = { ...virtual.options, ...options };
  virtual.getters.push(readLink);
  virtual.setters.unshift(writeLink);
  return undefined;
}

function linkParentAndChildren(schema: Schema, settings: Settings): void {
  const { parentField, childrenField, scope } = settings;
  const [ref, sort] = [refFor(settings), siblingOrder(settings)];
  const options = { sort, ...(scope.length > 0 && { [POPULATES_CHILDREN]: true }) };
  const ownChildren = link(schema, childrenField, { ref, localField: '_id', foreignField: parentField, options });
  if (ownChildren && [parentField, 'parent'].includes(`${ownChildren.options.foreignField}`)) {
    const own: Fields = Object(ownChildren.options.options);
    const sorted = !ownChildren.options.count && { options: { ...own, sort: own.sort ?? sort } };
    ownChildren.options = { ...ownChildren.options, foreignField: parentField, ...sorted };
  }
  if (parentField === 'parent') return;
  const ownParent = link(schema, 'parent', { ref, localField: parentField, foreignField: '_id', justOne: true });
  const { localField = parentField } = ownParent?.options ?? {};
  if (typeof localField === 'string' && localField !== parentField) {
    throw invalidOption(
      `The schema populates "parent" from "${localField}". If that is the parent's id, set the option parentField: '${localField}'; if not, rename the virtual.`,
    );
  }
}

/** A query may populate a row before it makes a document of it. */
function takePopulated(this: AnyDocument, row: Fields, options?: Fields): void {
  // Mongoose has its own error for what is no row.
  if (typeof row !== 'object' || row === null) return;
  const schema = schemaOf(this);
  const asked = (options?.populated ?? []) as { path: string }[];
  for (const name in virtualsOf(schema)) {
    if (!(name in row) || !isLink(schema, name)) continue;
    if (name === ANCESTORS && !options?.hydratedPopulatedDocs && !asked.some(({ path }) => path === name)) continue;
    const nodes = [row[name] ?? []].flat();
    setVirtualValue(this, name, virtualsOf(schema)[name]?.options.justOne ? (nodes[0] ?? null) : nodes);
    delete row[name];
  }
}

export function addLinks(schema: Schema, settings: Settings): void {
  linkParentAndChildren(schema, settings);
  schema.pre('init', unskippable(takePopulated) as never);
}

function defineAccessor(model: AnyModel, name: string): void {
  // `ancestors` goes past `$get` and `$set`, which stand for a stored field of that name where there is one.
  const isDirect = name === ANCESTORS;
  Object.defineProperty(model.prototype, name, {
    configurable: true,
    enumerable: true,
    get(this: unknown) {
      if (!isDocument(this)) return undefined;
      return isDirect ? getVirtualValue(this, name) : valueAt(this, name);
    },
    set(this: object, value: unknown) {
      if (!isDocument(this)) Object.defineProperty(this, name, { value, configurable: true, writable: true });
      else if (isDirect) setVirtualValue(this, name, value);
      else this.$set(name, value);
    },
  });
}

/**
 * Makes `parent` read as the id until it is populated. `toObject` asks the virtual itself and not `get`, so the id is
 * not in its output twice.
 */
function readParentAsRef(model: AnyModel, { parentField }: Settings): void {
  const get = (document: AnyDocument, original: (...args: unknown[]) => unknown, ...args: unknown[]) => {
    const value = original(...args);
    if (value !== undefined || args[0] !== 'parent') return value;
    const isRoot = !isNew(document) && document.isSelected(parentField);
    return original(parentField, ...args.slice(1)) ?? (isRoot ? null : rawValue(document, parentField));
  };
  for (const method of ['get', '$get']) wrap(model.prototype, method, get);
}

/** Completes the links, now that the application has defined all that is its own. */
export function installLinks(model: AnyModel, settings: Settings): void {
  const { schema } = model;
  const [earlier, base] = [latestModels.get(settings), baseModelOf(model)];
  if (earlier?.modelName === base.modelName && earlier.db !== base.db) onManyConnections.add(settings);
  latestModels.set(settings, base);
  linkParentAndChildren(schema, settings);
  if (ANCESTORS in model.prototype) {
    // A query of the base model reads this model's documents too.
    for (const owner of [schema, baseSchemaOf(schema)])
      if (owner && isLink(owner, ANCESTORS) && settings.childrenField !== ANCESTORS)
        delete virtualsOf(owner)[ANCESTORS];
  } else {
    link(schema, ANCESTORS, { ref: refFor(settings), localField: PATH, foreignField: '_id' });
  }
  if (settings.parentField !== 'parent') readParentAsRef(model, settings);
  for (const name of ['parent', settings.childrenField, ANCESTORS])
    if (!Object.hasOwn(model.prototype, name)) defineAccessor(model, name);
}
