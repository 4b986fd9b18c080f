/** What a query is about to send. */
import type { Filter } from '../../store/driver.js';
import { type AnyQuery, inside } from './types.js';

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
