/** `deleteMany({ parent: node.parent })` on a node that is not populated would take every root, and so every node. */
import { invalidOption } from '../errors.js';
import type { Filter } from '../store/driver.js';
import { isPlainObject, overlaps } from '../store/values.js';
import type { AnyModel } from './internals/index.js';
import { settingsOf } from './settings.js';

function conditionsOf(filter: unknown): [path: string, condition: unknown][] {
  return Object.entries(Object(filter)).flatMap(([path, condition]) =>
    path === '$and' && Array.isArray(condition) ? condition.flatMap(conditionsOf) : [[path, condition]],
  );
}

function asksForUndefined(condition: unknown): boolean {
  if (Array.isArray(condition)) return condition.includes(undefined);
  if (!isPlainObject(condition)) return condition === undefined;
  return ['$eq', '$in'].some((operator) => operator in condition && asksForUndefined(condition[operator]));
}

function takesEveryRoot(filter: unknown, scope: readonly string[]): boolean {
  const conditions = conditionsOf(filter).filter(([path]) => !scope.some((field) => overlaps(field, path)));
  const isOpen = ([path, condition]: [string, unknown]) =>
    path === '$or' && Array.isArray(condition)
      ? condition.some((branch) => takesEveryRoot(branch, scope))
      : path === 'parent' && asksForUndefined(condition);
  return conditions.length > 0 && conditions.every(isOpen);
}

export function guardDelete(model: AnyModel, operation: string, filter: Filter): void {
  if (!/delete/i.test(operation)) return;
  const { scope, parentField } = settingsOf(model);
  if (!takesEveryRoot(filter, [...scope, model.schema.get('discriminatorKey') as string])) return;
  const advice =
    parentField === 'parent'
      ? 'Load the node with its parent selected'
      : `A node's parent is undefined until it is populated, so filter by { ${parentField}: node.${parentField} }`;
  throw invalidOption(
    `${operation}() was given parent: undefined, which matches every root. ${advice}, or pass null if the roots are meant.`,
  );
}
