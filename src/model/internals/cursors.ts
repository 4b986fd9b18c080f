/** Gets between a `find` and the server, below middleware and hydration, for a query and for its cursor alike. */
import type { mongo } from 'mongoose';
import type { Filter } from '../../store/driver.js';
import type { Fields } from '../../store/values.js';
import { wrap } from './patches.js';
import { filterOf } from './queries.js';
import { type AnyModel, type AnyQuery, inside } from './types.js';

/** A `find` that is about to be sent. */
export interface FirstRead {
  readonly filter: Filter;
  readonly options: Fields;
  /** Starts it anew with this filter. Returns all rows for a query, the first for a cursor, or the plan for `explain`. */
  send(filter: Filter): Promise<unknown>;
}

/** Returns the result of one of its calls of `send`, which must be the last. */
export type FirstReader = (first: FirstRead) => Promise<unknown>;

const READS = ['next', 'toArray', 'explain'] as const;

function takeFirstRead(cursor: mongo.FindCursor, filter: Filter, options: Fields, reader: FirstReader): void {
  const original = Object.getPrototypeOf(cursor);
  const restart = (sent: Filter) => {
    original.rewind.call(cursor);
    cursor.filter(sent);
  };
  let hasBegun = false;
  for (const method of READS) {
    inside(cursor)[method] = (...args: unknown[]) => {
      const read = () => original[method].apply(cursor, args);
      // With an id, the application has taken the driver's cursor and started it in another way.
      if (hasBegun || cursor.id !== undefined) return read();
      hasBegun = true;
      const send = async (sent: Filter) => {
        // A try that is given up may have left its cursor open on the server.
        if (cursor.id?.isZero() === false) await cursor.close();
        restart(sent);
        return read();
      };
      return reader({ filter, options, send });
    };
  }
  cursor.rewind = () => {
    restart(filter);
    hasBegun = false;
  };
}

export function interceptFirstReads(model: AnyModel, readerOf: (query: AnyQuery) => FirstReader | undefined): void {
  const { prototype } = inside(model).Query;
  wrap(prototype, '_find', (query: AnyQuery, find: () => Promise<unknown>) => {
    const reader = readerOf(query);
    if (!reader) return find();
    const collection = inside(query).mongooseCollection;
    // `_find` asks its collection for nothing but this. What the query has of its own goes ahead of the model's getter.
    const value = {
      async find(filter: Filter, options: Fields) {
        const cursor = await collection.find(filter, options);
        takeFirstRead(cursor, filter, options, reader);
        return cursor;
      },
    };
    Object.defineProperty(query, 'mongooseCollection', { value, configurable: true });
    return find().finally(() => delete inside(query).mongooseCollection);
  });
  wrap(prototype, 'cursor', (query: AnyQuery, open, ...args: unknown[]) => {
    const [opened, reader] = [inside(open(...args) as object), readerOf(query)];
    const take = (cursor: mongo.FindCursor | null) =>
      cursor && reader && takeFirstRead(cursor, filterOf(query), opened.options, reader);
    if (opened.cursor) take(opened.cursor);
    else if (reader) opened.prependOnceListener('cursor', take);
    return opened;
  });
}
