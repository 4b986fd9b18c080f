/** Mongoose opens the cursor of a query on the model's own collection, so this gets between the two afterwards. */

import type { mongo } from 'mongoose';
import type { Filter } from '../../engine/store/driver.js';
import type { Fields } from '../../engine/store/values.js';
import { queryPrototype, wrap } from './patches.js';
import { filterOf } from './queries.js';
import { type AnyModel, type AnyQuery, inside } from './types.js';

/** A read of a query that is about to go to the driver, after middleware and casting. */
export interface Command {
  readonly filter: Filter;
  readonly options: Fields;
  /** A cursor outlives any snapshot, and keeps the options that it was opened with. */
  readonly isCursor?: boolean;
  /** Sends it, or sends it anew. Returns the whole result, or for a cursor the first row. */
  send(filter: Filter, options: Fields): Promise<unknown>;
}

/** Returns the result of its last call of `send`. */
export type CommandSender = (command: Command) => Promise<unknown>;

function takeFirstRead(cursor: mongo.FindCursor, filter: Filter, options: Fields, sender: CommandSender): void {
  const { next, rewind } = Object.getPrototypeOf(cursor);
  let hasBegun = false;
  const send = async (sent: Filter) => {
    // A try that is given up may have left its cursor open on the server.
    if (cursor.id?.isZero() === false) await cursor.close();
    rewind.call(cursor);
    return next.call(cursor.filter(sent));
  };
  cursor.next = () => {
    // With an id, the application has taken the driver's cursor and started it in another way.
    if (hasBegun || cursor.id !== undefined) return next.call(cursor);
    hasBegun = true;
    return sender({ filter, options, send, isCursor: true });
  };
  cursor.rewind = () => {
    rewind.call(cursor);
    hasBegun = false;
  };
}

export function interceptCursors(model: AnyModel, senderOf: (query: AnyQuery) => CommandSender | undefined): void {
  wrap(queryPrototype(model), 'cursor', (query: AnyQuery, open, ...args: unknown[]) => {
    const [opened, sender] = [inside(open(...args) as object), senderOf(query)];
    const take = (cursor: mongo.FindCursor | null) =>
      cursor && sender && takeFirstRead(cursor, filterOf(query), opened.options, sender);
    if (opened.cursor) take(opened.cursor);
    else if (sender) opened.prependOnceListener('cursor', take);
    return opened;
  });
}
