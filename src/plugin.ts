import { isDeepStrictEqual } from 'node:util';
import type { Schema } from 'mongoose';
import { byPathMethods, byPathStatics } from './api/by-path.js';
import { checkStatics } from './api/checking.js';
import { copyMethods, importStatics } from './api/copying.js';
import { historyStatics } from './api/history.js';
import { lineageMethods } from './api/lineage.js';
import { placingMethods } from './api/placing.js';
import { loadedMethods } from './api/reads/loaded.js';
import { nestedMethods, nestedStatics } from './api/reads/nested.js';
import { readMethods, readStatics } from './api/reads/relatives.js';
import { senderOf } from './api/reads/send.js';
import { getSubtreeTotals } from './api/reads/totals.js';
import { regroupingMethods, regroupingStatics } from './api/regrouping.js';
import { reshapingStatics } from './api/reshaping/calls.js';
import { trashStatics } from './api/trash.js';
import { getOrAdd } from './engine/store/lists.js';
import { PATH } from './engine/store/place.js';
import { invalidOption } from './errors.js';
import { ancestorTreeKeys, positionFromNvDv } from './keys/stored.js';
import { followAssignedParent, interceptAssignments } from './mongoose/assignment.js';
import { createHistoryIndexes } from './mongoose/history.js';
import {
  type AnyDocument,
  type AnyModel,
  assertSupported,
  baseSchemaOf,
  isImplicitSchema,
  rebindInsertMany,
  tolerateSchemaPath,
  unskippable,
  wrap,
} from './mongoose/internals/index.js';
import { installLinks } from './mongoose/links.js';
import { createRecords } from './mongoose/open.js';
import { interceptPopulate } from './mongoose/populate.js';
import { addQueryHooks, interceptQueries } from './mongoose/queries.js';
import { addIndexes, assertFit, extendSchema } from './mongoose/schema.js';
import { addInsertManyHook, noteConstruction } from './mongoose/seam/insert-many.js';
import { installSeam } from './mongoose/seam/seam.js';
import { readSettings, SETTINGS, type Settings, settingsOf } from './mongoose/settings.js';
import { createTrashIndexes } from './mongoose/trash.js';
import type { TreeDocument } from './types/document.js';
import type { FieldsOf, NodeOf, ScopeFieldOf, TreeSchema } from './types/inferred.js';
import type { TreeOptions } from './types/options.js';
import type { Empty, FieldNames, Inferred } from './types/shapes.js';

const METHODS = {
  ...loadedMethods,
  ...readMethods,
  ...nestedMethods,
  ...byPathMethods,
  ...lineageMethods,
  ...placingMethods,
  ...regroupingMethods,
  ...copyMethods,
};
const STATICS = {
  ...readStatics,
  getSubtreeTotals,
  ...nestedStatics,
  ...byPathStatics,
  ...regroupingStatics,
  ...reshapingStatics,
  ...importStatics,
  ...checkStatics,
  ...historyStatics,
  ...trashStatics,
  positionFromNvDv,
  ancestorTreeKeys,
};

/** Mongoose refuses a schema in which a method and a path share a name, so a call goes on the model where its name is free. */
function addCalls(target: object, calls: object): void {
  for (const [name, call] of Object.entries(calls)) if (!(name in target)) Object.assign(target, { [name]: call });
}

/** `autoIndex`, `createIndexes` and `syncIndexes` all build a model's indexes through `ensureIndexes`. */
function addOtherIndexes(model: AnyModel, { history, trash }: Settings): void {
  wrap(model, 'ensureIndexes', async (self: AnyModel, own: (...args: unknown[]) => Promise<unknown>, ...args) => {
    const result = await own(...args);
    if (history) await createHistoryIndexes(self, history);
    if (trash) await createTrashIndexes(self);
    return result;
  });
}

const INSTALLED = Symbol('treePlugin');

/** Runs once for each compiled model. A model that Mongoose derives from another inherits it all. */
function install(model: AnyModel): void {
  if (INSTALLED in model) {
    if (!Object.hasOwn(model, INSTALLED)) rebindInsertMany(model);
    return;
  }
  assertSupported(model);
  const settings = settingsOf(model);
  const baseSchema = baseSchemaOf(model.schema);
  if (baseSchema && !(SETTINGS in baseSchema.statics)) {
    throw invalidOption(
      `Apply treePlugin to the base schema of ${model.modelName}. For a tree per type, name the discriminator key in the scope option.`,
    );
  }
  assertFit(model.schema, settings);
  addIndexes(model.schema, settings);
  if (settings.history || settings.trash) addOtherIndexes(model, settings);
  tolerateSchemaPath(model, PATH);
  addCalls(model.prototype, METHODS);
  addCalls(model, STATICS);
  Object.defineProperty(model, INSTALLED, { value: true });
  interceptAssignments(model, noteConstruction);
  interceptQueries(model);
  installLinks(model, settings);
  interceptPopulate(model);
  installSeam(model, senderOf);
}

function followParent(this: AnyDocument): void {
  followAssignedParent(this);
}

function assertSameOptions(applied: Settings, again: Settings, given: object): void {
  const differing = (Object.keys(given) as (keyof Settings)[]).find(
    (name) => !isDeepStrictEqual(applied[name], again[name]),
  );
  if (differing)
    throw invalidOption(`treePlugin is already applied to this schema with another "${differing}". Apply it once.`);
}

/**
 * Makes a schema's documents the nodes of ordered trees: `schema.plugin(treePlugin, options)`. Throws
 * `TREE_INVALID_OPTION` for a wrong option, or for a path that is in the way.
 */
export function treePlugin<T extends object, Names extends FieldNames = Empty>(
  anySchema: object,
  options?: TreeOptions<T, TreeDocument<T, Empty, Names>>,
): void {
  const schema = anySchema as Schema;
  const settings = readSettings(options);
  // As a global plugin it is also offered the schemas that Mongoose makes for nested arrays.
  if (isImplicitSchema(schema)) return;
  const statics = schema.statics as { [SETTINGS]?: () => Settings; init?(this: AnyModel): Promise<unknown> };
  if (statics[SETTINGS]) {
    assertSameOptions(statics[SETTINGS](), settings, options ?? {});
    return;
  }

  extendSchema(schema, settings);
  addQueryHooks(schema);
  addInsertManyHook(schema);
  schema.pre('save', unskippable(followParent));
  // Inherited methods reach only subdocuments, where they say that a tree needs a model.
  Object.setPrototypeOf(schema.methods, METHODS);
  statics[SETTINGS] = () => settings;

  // Mongoose calls `init` for every model that it compiles, and emits the event even if that static is replaced.
  const ownInit = statics.init;
  const ready = new WeakMap<object, Promise<unknown>>();
  schema.on('init', install);
  statics.init = function (this: AnyModel) {
    install(this);
    const indexed = (ownInit ?? this.base.Model.init).call(this);
    return getOrAdd(ready, indexed, () => afterIndexes(this, indexed));
  };
}

/** Adds the companion collection to what `Model.init()` waits for. */
function afterIndexes(model: AnyModel, indexed: Promise<unknown>): Promise<unknown> {
  const ready = indexed.then(async (result) => {
    await createRecords(model);
    return result;
  });
  // Mongoose learns from a call of `catch` on its own promise that the application handles the failure.
  const ownCatch = ready.catch.bind(ready);
  return Object.assign(ready, {
    catch(handler: (error: unknown) => unknown) {
      indexed.catch(() => {});
      return ownCatch(handler);
    },
  });
}

/**
 * Applies `treePlugin` and returns the same schema, typed so that `model('Page', schema)` infers the tree's fields and
 * calls beside the schema's own. Throws as `treePlugin` does.
 */
export function withTree<
  S extends Pick<Schema, 'pathType'>,
  Parent extends string = 'parentId',
  Children extends string = 'children',
  Scope extends ScopeFieldOf<S> = never,
>(
  schema: S,
  options?: TreeOptions<FieldsOf<S>, NodeOf<S, Inferred<Parent, Children, Scope>>> & {
    parentField?: Parent;
    childrenField?: Children;
    scope?: Scope | readonly Scope[];
  },
): TreeSchema<S, Inferred<Parent, Children, Scope>>;
export function withTree(schema: object, options?: object): object {
  if (typeof Object(schema).plugin !== 'function')
    throw invalidOption('withTree() takes a schema, as in withTree(new Schema({ name: String })).');
  return (schema as Schema).plugin(treePlugin, options);
}
