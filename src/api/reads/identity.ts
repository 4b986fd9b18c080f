/** Which node a result is, even after a lean transform has renamed or dropped its fields. */

import { SORT_KEY } from '../../engine/store/place.js';
import { type Fields, isPlainObject } from '../../engine/store/values.js';
import type { CallOptions } from '../../mongoose/arguments.js';
import { fieldOf } from '../../mongoose/references.js';

const beforeTransform = new WeakMap<Fields, Fields>();

/** A node's id or sort key, as it was read. */
export function identityOf(node: Fields, path: '_id' | typeof SORT_KEY): unknown {
  return beforeTransform.get(node)?.[path] ?? fieldOf(node, path);
}

export function keepingIdentity(lean: NonNullable<CallOptions['lean']>): typeof lean {
  const { transform } = Object(lean);
  if (typeof transform !== 'function') return lean;
  const noting = (row: Fields) => {
    // Mongoose passes subdocuments too, and with them nulls.
    if (isPlainObject(row))
      beforeTransform.set(row, { _id: identityOf(row, '_id'), [SORT_KEY]: identityOf(row, SORT_KEY) });
    return transform.call(lean, row);
  };
  return { ...Object(lean), transform: noting };
}
