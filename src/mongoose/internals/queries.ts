/** What a query is about to send. */

import type { Filter } from '../../engine/store/driver.js';
import type { Fields } from '../../engine/store/values.js';
import { type AnyModel, type AnyQuery, inside } from './types.js';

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

/** A query's filter as it would be sent: with aliases resolved, sanitized and cast. */
export function castFilterOf(query: AnyQuery): Filter {
  inside(query)._applyTranslateAliases();
  inside(query)._castConditions();
  if (query.error()) throw query.error();
  return filterOf(query);
}

/** The projection that the schema gives a query which selects only this. */
export function defaultProjectionOf(model: AnyModel, selected?: Fields | null): Fields | undefined {
  const query = new (inside(model).Query)({}, {}, model, model.collection).select({ ...selected });
  return query._optionsForExec().projection;
}
