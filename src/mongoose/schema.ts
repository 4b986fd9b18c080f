/** The paths, virtuals and indexes that the plugin adds to a schema. */

import type { Schema } from 'mongoose';
import { treeIndexes } from '../engine/store/indexes.js';
import { SORT_KEY } from '../engine/store/place.js';
import { omit, type Sort } from '../engine/store/values.js';
import { cannotEncryptQueryably, cannotExpire, invalidOption } from '../errors.js';
import { type AnyDocument, baseSchemaOf, wrap } from './internals/index.js';
import { addLinks, refFor } from './links.js';
import { fieldOf } from './references.js';
import type { Settings } from './settings.js';
import { siblingOrder } from './translate.js';

const isStored = (schema: Schema, path: string) => ['real', 'nested'].includes(schema.pathType(path));

/** Asked again when a model is compiled, as options and paths may be added after the plugin. */
export function assertFit(schema: Schema, { parentField, childrenField, scope }: Settings): void {
  const kind = (['timeseries', 'capped'] as const).find((option) => schema.get(option));
  if (kind) {
    throw invalidOption(
      `treePlugin does not work on a ${kind} collection, where the server restricts updates and transactions. Remove the schema option "${kind}".`,
    );
  }
  if (schema.get('encryptionType') === 'queryableEncryption') throw cannotEncryptQueryably();
  const [expiring] =
    schema.indexes().find(([, options]) => (options?.expireAfterSeconds ?? options?.expires) != null) ?? [];
  if (expiring) throw cannotExpire(`Remove the expiry of "${Object.keys(expiring)}"`);
  const untyped = scope.find((field) => schema.path(field)?.instance === 'Mixed');
  if (untyped) {
    throw invalidOption(
      `The scope field "${untyped}" is Mixed, so an id and its string would make two trees. Give it a type, such as Schema.Types.ObjectId, which is not Types.ObjectId.`,
    );
  }
  if (isStored(schema, childrenField)) {
    throw invalidOption(
      `The schema stores "${childrenField}", where the plugin nests children. Set the childrenField option to another name.`,
    );
  }
  if (parentField !== 'parent' && isStored(schema, 'parent')) {
    throw invalidOption(
      `The schema stores "parent". If that is the parent's id, set the option parentField: 'parent'; if not, rename it.`,
    );
  }
}

function assertRoom(schema: Schema, { parentField, scope }: Settings): void {
  if (!schema.path('_id'))
    throw invalidOption('treePlugin needs a schema with an _id, and does not work on subdocuments.');
  if (schema.path('_id').schema || schema.path('_id').instance === 'Array')
    throw invalidOption('treePlugin needs an _id that is a single value, such as an ObjectId or a string.');
  const taken = ['treeInfo', 'nvDivDv'].find((path) => isStored(schema, path));
  if (taken)
    throw invalidOption(`The schema stores "${taken}", which belongs to the plugin. Remove it from the schema.`);
  const declared = schema.path(parentField)?.instance;
  if (isStored(schema, parentField) && declared !== schema.path('_id').instance) {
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

const indexed = new WeakSet<Schema>();

/**
 * Mongoose copies declared indexes to every schema that embeds this one, where a node is plain data. So the tree's are
 * only added to the list that a model asks for. A discriminator's are those of its base.
 */
export function addIndexes(schema: Schema, settings: Settings): void {
  if (indexed.has(schema)) return;
  indexed.add(schema);
  const { parentField, scope, order } = settings;
  const patterns: Sort[] = treeIndexes(parentField, scope);
  const ordered = { ...omit(patterns[1] as Sort, SORT_KEY), ...omit(siblingOrder(settings), ...scope, parentField) };
  if (order && Object.keys(ordered)[scope.length + 1] !== SORT_KEY) patterns.push(ordered);
  wrap(schema, 'indexes', (self: Schema, declared: () => [Sort, object][]) => {
    const own = declared();
    const isNew = (fields: Sort) =>
      !own.some(([theirs]) => `${Object.entries(theirs)}` === `${Object.entries(fields)}`);
    return [
      ...own,
      ...(baseSchemaOf(self) ? [] : patterns.filter(isNew).map((fields): [Sort, object] => [{ ...fields }, {}])),
    ];
  });
}

export function extendSchema(schema: Schema, settings: Settings): void {
  assertFit(schema, settings);
  assertRoom(schema, settings);
  const { parentField } = settings;
  const typeKey = schema.get('typeKey') as string;
  // As it was declared, because a custom type need not be registered under the name of its instances.
  const idType = schema.path('_id').options[typeKey] ?? schema.path('_id').instance;

  if (!schema.path(parentField)) schema.add({ [parentField]: { [typeKey]: idType } });
  const parentOptions = schema.path(parentField).options;
  if (!parentOptions.refPath) parentOptions.ref ??= refFor(settings);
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
  addIndexes(schema, settings);

  schema.virtual('nvDivDv').get(function (this: AnyDocument) {
    return fieldOf(this, 'treeInfo.nvDivDv');
  });
  addLinks(schema, settings);
}
