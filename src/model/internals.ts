/**
 * Everything that the plugin knows about Mongoose beyond its documented interface. `assertSupported` fails at start-up
 * if a later Mongoose lacks a piece, and the database tests pin the rest.
 */
import { createRequire } from 'node:module';
import { Writable } from 'node:stream';
import type { Document, Model, mongo, Query, Schema, SchemaType } from 'mongoose';
import type { Filter, Session, Statement, Update, WriteOptions } from '../store/driver.js';
import type { Row } from '../store/place.js';
import { type Fields, omit } from '../store/values.js';

/** Mongoose's private members have no types, and an application's fields are not known here. */
type Untyped = mongo.Document;

export type AnyModel = Model<Untyped>;
export type AnyDocument = Document<unknown, unknown, Untyped>;
export type AnyQuery = Query<unknown, AnyDocument>;

/** The view of a Mongoose object in which its private members can be named. */
function inside(object: object): Untyped {
  return object;
}

function collectionSymbol(model: AnyModel): symbol | undefined {
  for (let prototype = model.prototype; prototype; prototype = Object.getPrototypeOf(prototype)) {
    const found = Object.getOwnPropertySymbols(prototype).find(
      (key) => key.description === 'mongoose#Model#collection',
    );
    if (found) return found;
  }
  return undefined;
}

function queryPrototype(model: AnyModel): AnyQuery {
  return inside(model).Query.prototype;
}

export function assertSupported(model: AnyModel): void {
  const query = inside(model).Query?.prototype;
  const pieces = {
    'Model.$__collection': inside(model).$__collection,
    'the collection symbol': collectionSymbol(model),
    'Query#_castUpdate': query?._castUpdate,
    'Query#_optionsForExec': query?._optionsForExec,
    'Query#mongooseCollection': query && new (inside(model).Query)({}, {}, model, model.collection).mongooseCollection,
    'Document#$__setValue': model.prototype.$__setValue,
    'Document#$populated': model.prototype.$populated,
    'Model._middleware': inside(model)._middleware,
    BulkWriteResult: inside(model.base).driver?.get().BulkWriteResult,
  };
  const missing = Object.entries(pieces).filter(([, piece]) => !piece);
  if (missing.length === 0) return;
  const names = missing.map(([name]) => name).join(', ');
  throw new Error(
    `mongoose-rational-tree does not support Mongoose ${model.base.version}, which lacks ${names}. Upgrade the plugin.`,
  );
}

/** Who is about to write. */
export interface Origin {
  readonly model: AnyModel;
  readonly saving?: AnyDocument;
  readonly query?: AnyQuery;
}

/** Every write of a model reads its collection from one of three references. `Model.collection` is not among them. */
export function routeWrites(model: AnyModel, collectionFor: (origin: Origin) => object): void {
  const route = <This>(target: object, key: PropertyKey, originOf: (self: This) => Origin) => {
    Object.defineProperty(target, key, {
      configurable: true,
      get(this: This) {
        return collectionFor(originOf(this));
      },
      // Mongoose sets `Model.collection` along with each of these, and the getter follows that.
      set() {},
    });
  };
  route(model, '$__collection', (self: AnyModel) => ({ model: self }));
  route(model.prototype, collectionSymbol(model) as symbol, (saving: AnyDocument) => ({
    model: modelOf(saving),
    saving,
  }));
  route(queryPrototype(model), 'mongooseCollection', (query: AnyQuery) => ({ model: query.model ?? model, query }));
}

/**
 * Replaces a method with one that is handed the original, bound and ready to call. A path of the same name is left
 * alone. An inherited method is looked up at each call, as tracers and caches patch Mongoose's prototypes.
 */
export function wrap<This, Args extends unknown[], Result>(
  target: object,
  name: string,
  wrapper: (self: This, original: (...args: Args) => Result, ...args: Args) => Result,
): void {
  const own = Object.getOwnPropertyDescriptor(target, name);
  if (own?.get) return;
  const holder = own ? { [name]: own.value } : Object.getPrototypeOf(target);
  inside(target)[name] = function (this: This, ...args: Args) {
    return wrapper(this, holder[name].bind(this), ...args);
  };
}

/** A query's start, and the three moments, after all middleware, at which its filter, update and options become final. */
export function shapeQueries(
  model: AnyModel,
  shape: {
    start(query: AnyQuery): void;
    filter(query: AnyQuery, cast: () => void): void;
    update(query: AnyQuery, update: Update): Update;
    options(query: AnyQuery, options: Fields): Fields;
  },
): void {
  const prototype = queryPrototype(model);
  wrap(prototype, 'exec', (query: AnyQuery, exec, ...args: unknown[]) => {
    try {
      shape.start(query);
    } catch (error) {
      return Promise.reject(error);
    }
    return exec(...args);
  });
  wrap(prototype, 'cast', (query: AnyQuery, cast, ...args: unknown[]) => {
    // With a second argument it casts that, and not the query's own filter.
    if (args[1]) return cast(...args);
    shape.filter(query, () => cast(...args));
    return query.getFilter();
  });
  wrap(prototype, '_castUpdate', (query: AnyQuery, cast: (update: Update) => Update, update: Update) =>
    cast(shape.update(query, update)),
  );
  wrap(prototype, '_optionsForExec', (query: AnyQuery, build, ...args: unknown[]) =>
    shape.options(query, build(...args) as Fields),
  );
}

/** Tells `notice` just before populate assigns to a virtual, which otherwise looks like the application doing so. */
export function beforePopulating(model: AnyModel, virtual: string, notice: (document: AnyDocument) => void): void {
  const original = model.prototype.$populated;
  model.prototype.$populated = function (this: AnyDocument, path: string, value: unknown, options?: Fields) {
    if (path === virtual && Array.isArray(options?.docs)) notice(this);
    return original.call(this, path, value, options);
  };
}

/** Keeps a hook running under `middleware: false`. */
export function unskippable<Hook extends object>(hook: Hook): Hook {
  return Object.assign(hook, { [Symbol.for('mongoose:built-in-middleware')]: true });
}

/** Adds a post hook ahead of those that the schema already has. */
export function postFirst(schema: Schema, name: string, hook: (this: AnyModel, result: unknown) => void): void {
  inside(schema).s.hooks.post(name, {}, unskippable(hook), true);
}

/** Hands over the operations and options of a `bulkWrite` between the application's hooks, if it has any, and casting. */
export function beforeCastingBulk(
  model: AnyModel,
  hook: (operations: Statement[], options: WriteOptions) => void,
): void {
  if (!inside(model).hooks.hasHooks('bulkWrite')) return;
  // Mongoose 8 passes the arguments only to a hook that declares a parameter, and puts a callback ahead of them.
  const adapted = (first: unknown, ...rest: unknown[]) => {
    const [operations, options] = typeof first === 'function' ? rest : [first, ...rest];
    if (Array.isArray(operations)) hook(operations, Object(options));
    if (typeof first === 'function') first();
  };
  inside(model).hooks.pre('bulkWrite', unskippable(adapted));
}

/**
 * Once `insertMany` has a hook, Mongoose 8 binds it to the compiled model. A model derived from that one for another
 * collection would then insert into the wrong one.
 */
export function rebindInsertMany(derived: AnyModel): void {
  const unbound = inside(derived.base.Model).$__insertMany;
  const options = { useErrorHandlers: true, numCallbackParams: 1 };
  if (unbound)
    inside(derived).$__insertMany = inside(derived).hooks.createWrapper('insertMany', unbound, derived, options);
}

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

export function isImplicitSchema(schema: Schema): boolean {
  return inside(schema).$implicitlyCreated === true;
}

/** The schema of a discriminator's base model. */
export function baseSchemaOf(schema: Schema): Schema | undefined {
  return inside(schema)._baseSchema;
}

export function discriminatorValueOf(model: AnyModel): unknown {
  const mapping = inside(model.schema).discriminatorMapping;
  return mapping && !mapping.isRoot ? mapping.value : undefined;
}

/**
 * Mongoose reads `schema` from the prototype for a nested path, and from the document for an empty array. Both fail
 * where a path has that name, and `treeInfo` would bring both to a schema that had neither.
 */
export function tolerateSchemaPath(model: AnyModel, arrayPath: string): void {
  const { get, ...rest } = Object.getOwnPropertyDescriptor(model.prototype, 'schema') ?? {};
  if (!get) return;
  Object.defineProperty(model.prototype, 'schema', {
    ...rest,
    get(this: unknown) {
      return isDocument(this) ? get.call(this) : model.schema;
    },
  });
  wrap(
    model.schema.path(arrayPath),
    'cast',
    (_: SchemaType, cast, value: unknown, owner: unknown, ...more: unknown[]) =>
      cast(value, Array.isArray(value) && value.length === 0 ? undefined : owner, ...more),
  );
}

/** A value as a query would cast it, setters included. */
export function castValue(type: SchemaType, value: unknown): unknown {
  return inside(type).castForQuery(null, value);
}

export function defaultOf(type: SchemaType, document: AnyDocument): unknown {
  return inside(type).getDefault(document);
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

export interface Virtual {
  readonly path: string;
  options: Fields;
  readonly getters: unknown[];
  readonly setters: unknown[];
}

export function virtualsOf(schema: Schema): Record<string, Virtual | undefined> {
  return inside(schema).virtuals;
}

/** A virtual for which Mongoose defines no property, and which a later one of the same name replaces. */
export function newVirtual(schema: Schema, name: string): Virtual {
  const virtual = schema.virtual(name);
  delete inside(schema).tree[name];
  return virtual as unknown as Virtual;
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

/** The names under which a schema keeps its update time and its version. */
export function bookkeepingPaths(schema: Schema): string[] {
  return [inside(schema).$timestamps?.updatedAt, schema.get('versionKey')].filter((path) => typeof path === 'string');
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

export function ambientSession(model: AnyModel): Session | undefined {
  return inside(model.base).transactionAsyncLocalStorage?.getStore()?.session;
}

export function isBuffering(model: AnyModel): boolean {
  return inside(model.collection).buffer === true;
}

/** Shows a command that goes past the collections in Mongoose's `debug` log, as if one of them had sent it. */
export function logCommand(model: AnyModel, command: Fields): void {
  const debug = inside(model.db).options?.debug ?? model.base.get('debug');
  if (!debug) return;
  const [[method, name]] = Object.entries(command) as [[string, string]];
  const [collection, args] = [inside(model.db.collection(name)), [omit(command, method)]];
  if (typeof debug === 'function') debug.call(collection, name, method, ...args);
  else if (debug instanceof Writable) collection.$printToStream(name, method, args, debug);
  else collection.$print(name, method, args, debug.color ?? true, debug.shell, debug.timestamp);
}

export function newBulkWriteResult(model: AnyModel, raw: Fields): mongo.BulkWriteResult {
  return new (inside(model.base).driver.get().BulkWriteResult)(raw, false);
}

/** The driver does not export this class. It stands beside `BulkWriteResult`, unless a bundler has joined the modules. */
export function driverWriteError(model: AnyModel): (new (details: object) => object) | undefined {
  const { BulkWriteResult } = inside(model.base).driver.get();
  const modules = Object.entries(createRequire(process.execPath).cache ?? {});
  const isBeside = ([path, loaded]: (typeof modules)[number]) =>
    path.endsWith('common.js') && loaded?.exports?.BulkWriteResult === BulkWriteResult;
  return modules.find(isBeside)?.[1]?.exports.WriteError;
}

/** Runs the `deleteOne` middleware of a document and its subdocuments, without the delete. */
export async function runDeleteHooks(document: AnyDocument, phase: 'pre' | 'post'): Promise<void> {
  const method = phase === 'pre' ? 'execPre' : 'execPost';
  const all = [document, ...document.$getAllSubdocs()];
  const takesCallback = modelOf(document).base.version.startsWith('8.');
  for (const target of phase === 'pre' ? all : all.reverse()) {
    const hooks = inside(target.constructor)._middleware;
    const args = ['deleteOne', target, [target], ...(phase === 'post' ? [{}] : [])];
    await (takesCallback
      ? new Promise<void>((resolve, reject) =>
          hooks[method](...args, (error: unknown) => (error ? reject(error) : resolve())),
        )
      : hooks[method](...args));
  }
}

/** The name of the operation that a query will run, such as `findOne`. */
export function operationOf(query: AnyQuery): string {
  return inside(query).op ?? '';
}

export function renameDistinctField(query: AnyQuery, from: string, to: string): void {
  if (inside(query)._distinct === from) inside(query)._distinct = to;
}

export function filterOf(query: AnyQuery): Filter {
  return query.getFilter() as Filter;
}
