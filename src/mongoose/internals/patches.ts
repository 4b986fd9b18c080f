/** Where the plugin gets between Mongoose's own steps. */

import type { SchemaType } from 'mongoose';
import type { Update } from '../../engine/store/driver.js';
import type { Fields } from '../../engine/store/values.js';
import { isDocument, modelOf } from './documents.js';
import { operationOf } from './queries.js';
import { type AnyDocument, type AnyModel, type AnyQuery, assertPresent, inside } from './types.js';

function collectionSymbol(model: AnyModel): symbol | undefined {
  for (let prototype = model.prototype; prototype; prototype = Object.getPrototypeOf(prototype)) {
    const found = Object.getOwnPropertySymbols(prototype).find(
      (key) => key.description === 'mongoose#Model#collection',
    );
    if (found) return found;
  }
  return undefined;
}

export function queryPrototype(model: AnyModel): AnyQuery {
  return inside(model).Query.prototype;
}

export function assertSupported(model: AnyModel): void {
  const query = inside(model).Query?.prototype;
  const members = (label: string, holder: object | undefined, names: string) =>
    Object.fromEntries(names.split(' ').map((name) => [`${label}${name}`, inside(holder ?? {})[name]]));
  assertPresent(model, {
    ...members('Model.', model, '$__collection _middleware hooks'),
    ...members('Query#', query, '_castUpdate _castConditions _applyTranslateAliases _optionsForExec'),
    ...members(
      'Document#',
      model.prototype,
      '$__setValue $__getValue $__schema $populated $get $isModified $save $validate toBSON',
    ),
    ...members('Schema#', model.schema, 'aliases childSchemas'),
    ...members('SchemaType#', model.base.SchemaType.prototype, 'castForQuery getDefault'),
    ...members('Collection#', model.collection, '$print $printToStream'),
    ...members('mongoose.', model.base, 'skipMiddlewareFunction'),
    'Schema#s.hooks': inside(model.schema).s?.hooks?._pres,
    'Query#_queryMiddleware': query?._queryMiddleware?._pres,
    'Query#mongooseCollection': query && new (inside(model).Query)({}, {}, model, model.collection).mongooseCollection,
    'the collection symbol': collectionSymbol(model),
    BulkWriteResult: inside(model.base).driver?.get().BulkWriteResult,
  });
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
    /** The query waits for what this returns, which for a `find` must be nothing. */
    start(query: AnyQuery, operation: string): Promise<void> | undefined;
    filter(query: AnyQuery, cast: () => void): void;
    update(query: AnyQuery, update: Update): Update;
    options(query: AnyQuery, options: Fields): Fields;
  },
): void {
  const prototype = queryPrototype(model);
  wrap(prototype, 'exec', (query: AnyQuery, exec, ...args: unknown[]) => {
    try {
      return (
        shape.start(query, typeof args[0] === 'string' ? args[0] : operationOf(query))?.then(() => exec(...args)) ??
        exec(...args)
      );
    } catch (error) {
      return Promise.reject(error);
    }
  });
  wrap(prototype, 'cursor', (query: AnyQuery, cursor, ...args: unknown[]) => {
    if (operationOf(query) === 'find') void shape.start(query, 'find');
    return cursor(...args);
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
