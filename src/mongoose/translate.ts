/** Rewrites the names that stand for others: `parent` for the parent field, and `nvDivDv` for the exact order. */

import { type Filter, LOGICAL_OPERATORS, type Update } from '../engine/store/driver.js';
import { SORT_KEY } from '../engine/store/place.js';
import {
  type Fields,
  isPlainObject,
  isWithin,
  omit,
  parentOrNull,
  type Sort,
  valueKey,
} from '../engine/store/values.js';
import { invalidOption, parentWithoutId, type TreeError } from '../errors.js';
import { fieldOf, isNode } from './references.js';
import type { Settings } from './settings.js';

const COMPARISONS = ['$eq', '$ne', '$in', '$nin', '$not'];
const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i;

function toId(value: unknown): unknown {
  return isNode(value) ? fieldOf(value, '_id') : parentOrNull(value);
}

/** For a filter or an update, where a parent without an id would stand for the root level. */
function requiredId(value: unknown): unknown {
  const id = toId(value);
  if (id === undefined) throw parentWithoutId();
  return id;
}

/** Stands for an id that has not been cast yet. A UUID has three spellings then. */
function spelling(id: unknown): string {
  const key = valueKey(id);
  const text = key.startsWith('b') ? key.slice(1) : `${id}`;
  return UUID.test(text) ? text.replaceAll('-', '').toLowerCase() : text;
}

/** Whether two values name the same parent, each as a node or an id that need not have been cast. */
export function isSameParent(a: unknown, b: unknown): boolean {
  return spelling(toId(a)) === spelling(toId(b));
}

function parentCondition(condition: unknown): unknown {
  if (Array.isArray(condition)) return condition.map(requiredId);
  if (!isPlainObject(condition) || isNode(condition)) return requiredId(condition);
  // A spread keeps the symbol that marks an operator as trusted.
  const copy = { ...(condition as Fields) };
  for (const operator of COMPARISONS) if (operator in copy) copy[operator] = parentCondition(copy[operator]);
  return copy;
}

export const isKeyName = (path: string) => path === 'nvDivDv' || path === 'treeInfo.nvDivDv';

/** Whether an expression reads the key of a node as the stored double. */
export function readsDouble(expression: unknown): boolean {
  if (typeof expression === 'string') return /^\$(nvDivDv|(.+\.)?treeInfo\.nvDivDv)$/.test(expression);
  return (Array.isArray(expression) || isPlainObject(expression)) && Object.values(expression).some(readsDouble);
}

/** An expression that reads `parent`, with the stored name in its place. */
export function readingStoredParent(parentField: string, expression: unknown): unknown {
  if (typeof expression === 'string')
    return expression.replace(/(?<=^(\$|\$\$(ROOT|CURRENT)\.))parent$/, () => parentField);
  if (Array.isArray(expression)) return expression.map((each) => readingStoredParent(parentField, each));
  if (!isPlainObject(expression) || '$literal' in expression) return expression;
  const parts = Object.entries(expression).map(([name, part]) => [name, readingStoredParent(parentField, part)]);
  // A spread keeps the symbol that marks an operator as trusted.
  return { ...expression, ...Object.fromEntries(parts) };
}

function inexactFilter(): TreeError {
  return invalidOption(
    'A filter cannot compare nvDivDv, as deep nodes share one double. Page with the option "after" of a read, or compare treeInfo.sortKey.',
  );
}

export function translateFilter({ parentField }: Pick<Settings, 'parentField'>, filter: Filter): Filter {
  if (!isPlainObject(filter)) return filter;
  const translated = { ...filter };
  for (const [path, condition] of Object.entries(filter)) {
    const asksForPresence = path !== 'nvDivDv' && Object.keys(Object(condition)).join() === '$exists';
    if (path === '$expr' ? readsDouble(condition) : isKeyName(path) && !asksForPresence) throw inexactFilter();
  }
  if ('$expr' in filter) translated.$expr = readingStoredParent(parentField, filter.$expr);
  for (const operator of LOGICAL_OPERATORS) {
    if (Array.isArray(filter[operator]))
      translated[operator] = filter[operator].map((part: Filter) => translateFilter({ parentField }, part));
  }
  if (!('parent' in filter)) return translated;
  const condition = { [parentField]: parentCondition(filter.parent) };
  if (parentField === 'parent' || !(parentField in filter)) return { ...omit(translated, 'parent'), ...condition };
  return { ...omit(translated, 'parent'), $and: [...(translated.$and ?? []), condition] };
}

const ASSIGNMENTS = ['$set', '$setOnInsert'];

/** Where fields name both `parent` and the parent field, and one of the two is `known`, keeps the other. */
export function withoutKnownParent({ parentField }: Settings, fields: Fields, known: unknown): Fields {
  if (!isPlainObject(fields) || fields.parent === undefined || fields[parentField] === undefined) return fields;
  const [repeated, ...others] = [parentField, 'parent'].filter((name) => isSameParent(fields[name], known));
  return repeated && others.length === 0 ? omit(fields, repeated) : fields;
}

/** Where fields name both `parent` and the parent field, the two must agree, and one is kept. */
export function withOneParent({ parentField }: Settings, fields: Fields): Fields {
  if (parentField === 'parent' || !isPlainObject(fields) || !('parent' in fields && parentField in fields))
    return fields;
  if (fields.parent === undefined) return omit(fields, 'parent');
  const ids = [toId(fields.parent), toId(fields[parentField])];
  if (fields[parentField] === undefined || isSameParent(ids[0], ids[1])) return omit(fields, parentField);
  throw invalidOption(`parent and ${parentField} are set to different nodes. Set only one of them.`, ids);
}

/** The fields of a document, with `parent` under the name that is stored. */
export function translateDocument(settings: Settings, fields: Fields): Fields {
  if (!isPlainObject(fields) || fields.parent === undefined) return fields;
  return { ...omit(withOneParent(settings, fields), 'parent'), [settings.parentField]: toId(fields.parent) };
}

/** Translates a list of paths in any of Mongoose's spellings. */
export function translatePaths(settings: Settings, paths: unknown): unknown {
  if (Array.isArray(paths)) return paths.map((path) => translatePaths(settings, path));
  if (isPlainObject(paths) && paths.pathsToSkip)
    return { ...paths, pathsToSkip: translatePaths(settings, paths.pathsToSkip) };
  return typeof paths === 'string' ? paths.replace(/(?<!\S)parent(?!\S)/g, () => settings.parentField) : paths;
}

/** Translates one set of fields. A whole node sent back as an update also holds virtuals, which are never stored. */
function translateFields(settings: Settings, given: Fields, isAssignment: boolean): Fields {
  const { parentField, childrenField } = settings;
  const fields = isAssignment ? omit(withOneParent(settings, given), 'treeInfo', 'nvDivDv', childrenField) : given;
  // As for any field, undefined in an update means "leave it".
  const parent = fields.parent === undefined ? fields[parentField] : fields.parent;
  return {
    ...omit(fields, 'parent'),
    ...(parent !== undefined && { [parentField]: isAssignment ? requiredId(parent) : parent }),
  };
}

export function translateUpdate(settings: Settings, update: Update): Update {
  if (Array.isArray(update)) return translateStages(settings, update);
  if (!isPlainObject(update)) return update;
  const translated = translateFields(settings, update, true);
  for (const [operator, fields] of Object.entries(update)) {
    if (!operator.startsWith('$') || !isPlainObject(fields)) continue;
    translated[operator] = translateFields(settings, fields, ASSIGNMENTS.includes(operator));
    if (operator !== '$rename') continue;
    const renames = translated.$rename as Fields;
    for (const [from, to] of Object.entries(renames)) if (to === 'parent') renames[from] = settings.parentField;
  }
  return translated;
}

/** Mongoose casts no pipeline. One that writes `parent` is to be refused like one that writes the parent field. */
function translateStages({ parentField, childrenField }: Settings, stages: readonly Fields[]): Fields[] {
  const translatePath = (path: unknown) => (typeof path === 'string' && isWithin(path, 'parent') ? parentField : path);
  const translated = stages.map((stage) => {
    const [name, body] = Object.entries(stage)[0] ?? [];
    if (name === '$unset') return { $unset: [body].flat().map(translatePath) };
    if (!name || !isPlainObject(body)) return stage;
    const fields = Object.entries(body).filter(([path, value]) => path !== 'parent' || value !== undefined);
    return {
      [name]: Object.fromEntries(
        fields.map(([path, value]) => [translatePath(path), readingStoredParent(parentField, value)]),
      ),
    };
  });
  const written = stages.flatMap((stage) => Object.keys(stage.$set ?? stage.$addFields ?? {}));
  return written.some((path) => isWithin(path, childrenField))
    ? [...translated, { $unset: [childrenField] }]
    : translated;
}

export function translateSort({ scope, parentField }: Settings, sort: Sort): Sort {
  const exact: Sort = {};
  for (const [field, direction] of Object.entries(sort)) {
    for (const name of isKeyName(field) ? [...scope, SORT_KEY] : [field === 'parent' ? parentField : field])
      exact[name] ??= direction;
  }
  return exact;
}

export function siblingOrder(settings: Settings): Sort {
  const order = translateSort(settings, settings.order ?? {});
  return { ...order, [SORT_KEY]: order[SORT_KEY] ?? 1 };
}
