/** The paths, virtuals and indexes that the plugin adds to a schema. */
import type { Schema } from 'mongoose';
import { invalidOption } from '../errors.js';
import { PATH, SORT_KEY } from '../store/place.js';
import type { Sort } from '../store/values.js';
import { type AnyDocument, type AnyModel, isDocument, modelOf, wrap } from './internals.js';
import { baseModelOf } from './open.js';
import { POPULATES_CHILDREN } from './queries.js';
import { fieldOf } from './references.js';
import { SETTINGS, type Settings } from './settings.js';
import { translateSort } from './translate.js';

function assertRoom(schema: Schema, { parentField, childrenField, scope }: Settings): void {
  const isStored = (path: string) => ['real', 'nested'].includes(schema.pathType(path));
  if (!schema.path('_id'))
    throw invalidOption('treePlugin needs a schema with an _id, and does not work on subdocuments.');
  if (isStored(childrenField)) {
    throw invalidOption(
      `The schema stores "${childrenField}", where the plugin nests children. Set the childrenField option to another name.`,
    );
  }
  if (parentField !== 'parent' && isStored('parent')) {
    throw invalidOption(
      `The schema stores "parent". If that is the parent's id, set the option parentField: 'parent'; if not, rename it.`,
    );
  }
  const taken = ['treeInfo', 'nvDivDv'].find(isStored);
  if (taken)
    throw invalidOption(`The schema stores "${taken}", which belongs to the plugin. Remove it from the schema.`);
  const declared = schema.path(parentField)?.instance;
  if (isStored(parentField) && declared !== schema.path('_id').instance) {
    throw invalidOption(
      `"${parentField}" must have the type of _id, ${schema.path('_id').instance}. Change it, or set the parentField option.`,
    );
  }
  const unknown = scope.find((field) => !schema.path(field) && field !== schema.get('discriminatorKey'));
  if (unknown)
    throw invalidOption(
      `The scope option names "${unknown}", which is not a path of the schema. Add it before the plugin.`,
    );
}

export function indexesFor({ parentField, scope }: Settings): Sort[] {
  const ascending = (...fields: string[]): Sort => Object.fromEntries(fields.map((field) => [field, 1]));
  return [ascending(...scope, SORT_KEY), ascending(...scope, parentField, SORT_KEY), ascending(PATH, SORT_KEY)];
}

export function siblingOrder(settings: Settings): Sort {
  const order = translateSort(settings, settings.order ?? {});
  return { ...order, [SORT_KEY]: order[SORT_KEY] ?? 1 };
}

/** One schema can serve several models, and a lean node does not know its own. So each call says whose turn it is. */
let linking: { model: AnyModel; call: 'populate' | 'hydrate' } | undefined;
const latestModels = new WeakMap<Settings, AnyModel>();

export function trackLinking(model: AnyModel, settings: Settings): void {
  latestModels.set(settings, model);
  for (const call of ['populate', 'hydrate'] as const) {
    wrap(model, call, (self: AnyModel, original, ...args: unknown[]) => {
      const outer = linking;
      linking = { model: self, call };
      try {
        return original(...args);
      } finally {
        linking = outer;
      }
    });
  }
}

/** The model of a node's parent and children. */
function linkedModel(settings: Settings, node: unknown): AnyModel | string {
  const own = isDocument(node) ? modelOf(node) : linking?.model;
  const model = baseModelOf(own && SETTINGS in own ? own : (latestModels.get(settings) as AnyModel));
  // `hydrate` understands only a name, which is safe where it cannot mean a model on another collection or connection.
  return linking?.call === 'hydrate' && model.db.models[model.modelName] === model ? model.modelName : model;
}

export function extendSchema(schema: Schema, settings: Settings): void {
  assertRoom(schema, settings);
  const { parentField, childrenField, scope } = settings;
  const typeKey = schema.get('typeKey') as string;
  const idType = schema.path('_id').instance;
  const ref = (node: unknown) => linkedModel(settings, node);

  if (!schema.path(parentField)) schema.add({ [parentField]: { [typeKey]: idType } });
  const parentOptions = schema.path(parentField).options;
  if (!parentOptions.refPath) parentOptions.ref ??= ref;
  // No defaults: a save of an older document, or an upsert, would store them.
  const term = { [typeKey]: 'Mixed' };
  const number = { [typeKey]: Number };
  const path = { [typeKey]: [idType], default: undefined };
  const sortKey = { [typeKey]: String };
  schema.add({
    treeInfo: {
      path,
      depth: number,
      nv: term,
      dv: term,
      snv: term,
      sdv: term,
      nvDivDv: number,
      sortKey,
      childCount: number,
      stamp: number,
    },
  });
  for (const fields of indexesFor(settings)) schema.index(fields);

  schema.virtual('nvDivDv').get(function (this: AnyDocument) {
    return fieldOf(this, 'treeInfo.nvDivDv');
  });
  if (parentField !== 'parent')
    schema.virtual('parent', { ref, localField: parentField, foreignField: '_id', justOne: true });
  schema.virtual(childrenField, {
    ref,
    localField: '_id',
    foreignField: parentField,
    options: { sort: siblingOrder(settings), ...(scope.length > 0 && { [POPULATES_CHILDREN]: true }) },
  });
}
