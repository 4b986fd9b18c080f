/** Makes `parent` and `nvDivDv` mean in an aggregation what they mean in a query, or refuses a stage where they cannot. */

import { type Filter, LOGICAL_OPERATORS, pathsChangedBy } from '../engine/store/driver.js';
import { SORT_KEY } from '../engine/store/place.js';
import { type Fields, getPath, isPlainObject, isWithin, overlaps, type Sort } from '../engine/store/values.js';
import { invalidOption } from '../errors.js';
import { refuseCopiedRead } from './guards.js';
import type { AnyModel } from './internals/index.js';
import { hasPlugin, type Settings, settingsOf } from './settings.js';
import { isKeyName, readingStoredParent, readsDouble, translateFilter, translateSort } from './translate.js';

/** What is known of the documents that reach a stage. */
interface Shape {
  /** Those of the tree that the documents come from, if they come from one. */
  readonly settings?: Settings | undefined;
  /** Whether they still have their sort key and their scope. */
  readonly hasKey?: boolean;
  /** Whether `parent` still stands for the parent field. */
  readonly hasAlias?: boolean;
  /** Whether a stage has given the name `nvDivDv` to a value of the application's. */
  readonly ownsName?: boolean;
}

const mapValues = (fields: Fields, map: (value: unknown, name: string) => unknown) =>
  Object.fromEntries(Object.entries(fields).map(([name, value]) => [name, map(value, name)]));

function exactSort({ settings, hasKey, ownsName }: Shape, given: unknown, where: string): unknown {
  const sort = given instanceof Map ? Object.fromEntries(given) : given;
  if (!isPlainObject(sort)) return sort;
  const isDouble = (path: string) =>
    path === 'nvDivDv'
      ? settings && !ownsName
      : /(^|\.)treeInfo\.nvDivDv$/.test(path) || (settings && path.endsWith('.nvDivDv'));
  const doubles = Object.keys(sort).filter(isDouble);
  if (doubles.length === 0) return sort;
  if (settings && hasKey && doubles.every(isKeyName))
    return translateSort({ ...settings, parentField: 'parent' }, sort as Sort);
  throw invalidOption(
    `${where} cannot sort by ${doubles[0]} exactly at this point of the pipeline. Sort by treeInfo.sortKey, and keep that field in the stages before.`,
  );
}

/** A path, or an expression that is one, under its stored name. */
function storedPath({ settings, hasAlias }: Shape, path: unknown): unknown {
  return hasAlias && typeof path === 'string'
    ? path.replace(/(?<=^\$?)parent$/, () => `${settings?.parentField}`)
    : path;
}

function translateSortBy(shape: Shape, sort: unknown, where: string): unknown {
  const exact = exactSort(shape, sort, where);
  if (!isPlainObject(exact)) return exact;
  return Object.fromEntries(Object.entries(exact).map(([path, direction]) => [storedPath(shape, path), direction]));
}

function translateExpression(shape: Shape, expression: unknown, operator = ''): unknown {
  if (typeof expression === 'string' && shape.hasAlias)
    return readingStoredParent(`${shape.settings?.parentField}`, expression);
  if (Array.isArray(expression)) return expression.map((each) => translateExpression(shape, each));
  if (!isPlainObject(expression) || operator === '$literal') return expression;
  return mapValues(expression, (value, name) => {
    if (name !== 'sortBy' || !operator.startsWith('$')) return translateExpression(shape, value, name);
    // An array's elements may be anything, and a rank takes one field, which leaves no room for a scope.
    const isOfOneField =
      operator === '$setWindowFields' && /"\$(rank|denseRank|documentNumber)"/.test(JSON.stringify(expression.output));
    if (operator === '$sortArray') return exactSort({ settings: shape.settings }, value, operator);
    return translateSortBy(
      { ...shape, hasKey: shape.hasKey && !(isOfOneField && shape.settings?.scope.length) },
      value,
      operator,
    );
  });
}

function translateMatch(shape: Shape, filter: unknown): unknown {
  const { settings, hasAlias, ownsName } = shape;
  if (!settings || !isPlainObject(filter)) return filter;
  refuseCopiedRead(filter);
  const $and: Filter[] = [];
  const translated: Filter = {};
  for (const [path, condition] of Object.entries(filter)) {
    if (LOGICAL_OPERATORS.includes(path) && Array.isArray(condition)) {
      translated[path] = condition.map((part) => translateMatch(shape, part));
    } else if (path === 'parent' && hasAlias) {
      $and.push(translateFilter(settings, { parent: condition }));
    } else {
      // For its refusals alone.
      if (path !== 'parent' && !(ownsName && path === 'nvDivDv'))
        translateFilter(settings, { [path.replace(/^.+\.(?=treeInfo\.nvDivDv$)/, '')]: condition });
      translated[path] = path === '$expr' ? translateExpression(shape, condition) : condition;
    }
  }
  return $and.length > 0 ? { ...translated, $and: [...(translated.$and ?? []), ...$and] } : translated;
}

/** The shape of the documents behind a stage. */
function shapeAfter(shape: Shape, stage: Fields): Shape {
  const { settings, hasKey, hasAlias, ownsName } = shape;
  const [name, given] = Object.entries(stage)[0] ?? [];
  const body: Fields = Object(given);
  const changed = (name === '$setWindowFields' ? Object.keys(Object(body.output)) : pathsChangedBy(stage))?.map(String);
  const isIncluded = (path: string) =>
    Object.keys(body).some((outer) => isWithin(path, outer) && isFlag(body[outer])) || isFlag(getPath(body, path));
  const keeps = (path: string) =>
    changed ? !changed.some((other) => overlaps(other, path)) : name === '$project' && isIncluded(path);
  const defines = (path: string) =>
    ['$set', '$addFields', '$project', '$group'].includes(`${name}`) && path in body && !isFlag(body[path]);
  return {
    settings,
    hasKey: hasKey && [SORT_KEY, ...(settings?.scope ?? [])].every(keeps),
    hasAlias: hasAlias && (changed ? keeps('parent') : name === '$project' && !('parent' in body)),
    ownsName: defines('nvDivDv') ? !readsDouble(body.nvDivDv) : ownsName && keeps('nvDivDv'),
  };
}

const isFlag = (value: unknown) => value === 1 || value === true;

function shapeOf(model: AnyModel | undefined): Shape {
  const settings = model && settingsOf(model);
  return {
    settings,
    hasKey: settings !== undefined,
    hasAlias: settings !== undefined && settings.parentField !== 'parent',
  };
}

function translateStages(model: AnyModel, first: Shape, stages: unknown): { stages: unknown; shape: Shape } {
  if (!Array.isArray(stages) || !stages.every(isPlainObject)) return { stages, shape: first };
  const shapeIn = (collection: unknown) =>
    shapeOf(
      [model, ...Object.values(model.db.models)].find(
        (each) => hasPlugin(each) && each.collection.collectionName === collection,
      ),
    );
  let shape = first;
  const translate = (given: unknown, name: string): unknown => {
    if (name === '$sort') return translateSortBy(shape, given, name);
    if (name === '$match') return translateMatch(shape, given);
    if (!isPlainObject(given)) return translateExpression(shape, given);
    if (name === '$facet') return mapValues(given, (inner) => translateStages(model, shape, inner).stages);
    if (name === '$project' && shape.hasAlias && isFlag(given.parent))
      return translate({ ...given, parent: '$parent' }, name);
    if (name !== '$lookup' && name !== '$graphLookup' && name !== '$unionWith')
      return translateExpression(shape, given, name);
    const other = shapeIn(given.from ?? given.coll);
    return mapValues(given, (value, field) => {
      if (field === 'pipeline') return translateStages(model, other, value).stages;
      if (field === 'restrictSearchWithMatch') return translateMatch(other, value);
      if (field.endsWith('Field') && field !== 'depthField')
        return storedPath(field === 'localField' ? shape : other, value);
      return translateExpression(shape, value);
    });
  };
  const translated = stages.map((stage) => {
    const result = mapValues(stage, translate);
    const { coll = stage.$unionWith, pipeline = [] } = Object(stage.$unionWith);
    const other = coll && translateStages(model, shapeIn(coll), pipeline).shape;
    const isAlike = other && `${other.settings?.scope}` === `${shape.settings?.scope}`;
    shape = other ? { ...shape, hasKey: shape.hasKey && other.hasKey && isAlike } : shapeAfter(shape, result);
    return result;
  });
  return { stages: translated, shape };
}

/** The stages that are given are the caller's, and stay as they are. Translating the result again changes nothing. */
export function translatePipeline(model: AnyModel, pipeline: readonly Fields[]): Fields[] {
  return translateStages(model, shapeOf(model), pipeline).stages as Fields[];
}
