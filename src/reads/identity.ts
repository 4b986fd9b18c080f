/** Which node a result is, even after a lean transform has renamed or dropped its fields. */
import type { CallOptions } from '../model/arguments.js';
import { fieldOf } from '../model/references.js';
import { SORT_KEY } from '../store/place.js';
import { type Fields, isPlainObject } from '../store/values.js';

const beforeTransform = new WeakMap<Fields, { id: unknown; sortKey: unknown }>();

export function identityOf(node: Fields): { id: unknown; sortKey: unknown } {
  return beforeTransform.get(node) ?? { id: fieldOf(node, '_id'), sortKey: fieldOf(node, SORT_KEY) };
}

export function keepingIdentity(lean: NonNullable<CallOptions['lean']>): typeof lean {
  const { transform } = Object(lean);
  if (typeof transform !== 'function') return lean;
  const noting = (row: Fields) => {
    // Mongoose passes subdocuments too, and with them nulls.
    if (isPlainObject(row)) beforeTransform.set(row, identityOf(row));
    return transform.call(lean, row);
  };
  return { ...Object(lean), transform: noting };
}
