/** Refuses input from which the plugin would have to guess what the caller meant. */

import { type Filter, LOGICAL_OPERATORS, type Update } from '../engine/store/driver.js';
import { Reader } from '../engine/store/reader.js';
import { hasItems, isPlainObject, isWithin } from '../engine/store/values.js';
import { invalidOption, type TreeError, unsupportedWrite } from '../errors.js';
import type { CallOptions } from './arguments.js';
import type { AnyModel } from './internals/index.js';
import { baseModelOf, openStore } from './open.js';
import { sessionFor, withDiscriminators } from './references.js';
import { type Settings, settingsOf } from './settings.js';

export const isWrite = (operation: string) => /delete|update|replace/i.test(operation);

/** The conditions of a filter at any depth, each with its path. */
export function conditionsIn(filter: unknown): [path: string, condition: unknown][] {
  return Object.entries(Object(filter)).flatMap(([path, condition]) =>
    LOGICAL_OPERATORS.includes(path) && Array.isArray(condition)
      ? condition.flatMap(conditionsIn)
      : [[path, condition]],
  );
}

function holds(value: unknown, condition: unknown): boolean {
  if (Array.isArray(condition)) return Array.from(condition).some((each) => holds(value, each));
  if (!isPlainObject(condition)) return condition === value;
  return Object.entries(condition).some(([name, operand]) => name.startsWith('$') && holds(value, operand));
}

/** A blank form field must not stand for every root in a call that may delete them. */
export const blankParent = (call: string) =>
  invalidOption(`${call}() was given parent: ''. Pass null if the roots are meant.`);

export function nestedInputRefusal({ childrenField }: Settings): TreeError {
  return unsupportedWrite(`A new node's "${childrenField}" are not saved with it. Use importTree() for nested input.`);
}

/** The driver sends undefined as null, which matches every root, or all nodes that have no scope. */
export function guardWrite(model: AnyModel, operation: string, filter: Filter, upsert?: Update | null): void {
  if (!isWrite(operation)) return;
  const settings = settingsOf(model);
  const { scope, parentField, childrenField } = settings;
  // Mongoose puts a document's shard key beside its id, whatever the value.
  const fields = ['parent', parentField, 'treeInfo', ...(Object(filter)._id == null ? scope : [])];
  for (const [path, condition] of conditionsIn(filter)) {
    if (path === 'parent' && holds('', condition)) throw blankParent(operation);
    if (!fields.some((field) => isWithin(path, field)) || !holds(undefined, condition)) continue;
    throw invalidOption(
      `${operation}() was given ${path}: undefined. Load the node with that field, or pass null if that is meant.`,
    );
  }
  const { $set, $setOnInsert } = Object(upsert);
  if ([upsert, $set, $setOnInsert].some((fields) => isPlainObject(fields) && hasItems(fields[childrenField])))
    throw nestedInputRefusal(settings);
}

const PLACEHOLDER = { path: 'treeInfo.nv', operator: '$onlyInItsOwnQuery' };

/**
 * What stands in a read's filter for conditions that depend on where nodes are at the moment of the read. The server
 * refuses it too. `read` tells one read from another, for a cache that goes by the filter.
 */
export function placeholderFor(read: string): Filter {
  return { [PLACEHOLDER.path]: { [PLACEHOLDER.operator]: read } };
}

export function refuseCopiedRead(filter: unknown): void {
  const holdsPlaceholder = (condition: unknown) => PLACEHOLDER.operator in Object(Object(condition).$eq ?? condition);
  if (conditionsIn(filter).some(([path, condition]) => path === PLACEHOLDER.path && holdsPlaceholder(condition)))
    throw invalidOption(
      "This filter was copied from a tree's read, and holds only there. Chain the count or the write onto that read.",
    );
}

function containsItself(value: unknown, above = new Set<unknown>()): boolean {
  if (!isPlainObject(value) && !Array.isArray(value)) return false;
  if (above.has(value)) return true;
  above.add(value);
  return Object.values(value).some((inner) => containsItself(inner, above)) || !above.delete(value);
}

/**
 * What a filter or an update gives as parents. It is read before Mongoose copies it, which makes a plain object of a
 * document, and overflows the stack on an object that contains itself.
 */
export function parentsIn(settings: Settings, given: unknown): unknown[] {
  if (Array.isArray(given)) return given.flatMap((each) => parentsIn(settings, each));
  if (!isPlainObject(given)) return [];
  return Object.entries(given).flatMap(([name, value]) => {
    if (name !== 'parent' && name !== settings.parentField)
      return name.startsWith('$') ? parentsIn(settings, value) : [];
    if (containsItself(value))
      throw invalidOption(`The object given as ${name} contains itself. Pass the parent's id.`);
    return [value];
  });
}

/** Refuses a name that is neither a path of the schema nor stored on any row, as it would sort or match nothing. */
export async function assertKnownNames(model: AnyModel, call: string, names: readonly string[], options: CallOptions) {
  const schemas = withDiscriminators(baseModelOf(model));
  const isDeclared = (name: string) =>
    schemas.some(({ paths }) => Object.keys(paths).some((path) => isWithin(path, name))) ||
    schemas.some((schema) => !['Mixed', undefined].includes(schema.path(name)?.instance));
  for (const name of names.filter((each) => !each.startsWith('$') && !isDeclared(each))) {
    const reader = new Reader(await openStore(model), sessionFor(model, options), { projection: { _id: 1 } });
    const hasRow = async (filter: Filter) => (await reader.rows(filter, { limit: 1 })).length > 0;
    if ((await hasRow({ [name]: { $exists: true } })) || !(await hasRow({}))) continue;
    throw invalidOption(
      `${call}() names "${name}", which is no path of ${model.modelName}, and no node has it. Check its spelling.`,
    );
  }
}
