/**
 * Every write of a Mongoose model ends in one of eleven methods of its collection. The plugin takes over there, below
 * the hooks and the casting, so no option gets past it and nothing above sees a retry.
 */

import { aloneInPoolOfOne } from '../../engine/lock/pool.js';
import type { Filter, Update, WriteOptions } from '../../engine/store/driver.js';
import { getOrAdd } from '../../engine/store/lists.js';
import type { Row } from '../../engine/store/place.js';
import { type Fields, isPlainObject } from '../../engine/store/values.js';
import { withCallers } from '../../errors.js';
import { passedOn, VISIBILITY, visibilityIn } from '../arguments.js';
import { assignedParentOf, withoutOwnParent } from '../assignment.js';
import { withFollowUps } from '../context.js';
import { peekState, stateOf } from '../document-state.js';
import { parentsIn } from '../guards.js';
import {
  type AnyDocument,
  type AnyModel,
  type AnyQuery,
  type CommandSender,
  isNew,
  mayAddConditions,
  modelOf,
  type Origin,
  routeWrites,
  wrap,
} from '../internals/index.js';
import { baseModelOf } from '../open.js';
import { noteParentsOf, parentsGivenTo } from '../queries.js';
import { isNode } from '../references.js';
import { settingsOf } from '../settings.js';
import { wrapBulkCalls } from './bulk-calls.js';
import { bulkWrite } from './bulk-write.js';
import type { Call } from './call.js';
import { insertMany, wrapInsertMany } from './insert-many.js';
import { inSaveOrder } from './save-order.js';
import { applyDelete, assertUpsertable, type DeleteMethod, insertOne } from './single-writes.js';
import { applyEdit, readEdit, replacementDocuments, type UpdateMethod } from './updates.js';

type Handler = (call: Call, ...args: never[]) => Promise<unknown>;

const editing =
  (method: UpdateMethod): Handler =>
  (call, filter: Filter, update: Update, options: WriteOptions = {}) => {
    const edit = readEdit(call.model, method, update);
    if (options.upsert) assertUpsertable(filter, edit);
    return applyEdit(call, method, filter, edit, options);
  };
const deleting =
  (method: DeleteMethod): Handler =>
  (call, filter: Filter, options: WriteOptions = {}) =>
    applyDelete(call, method, filter, options);

const HANDLERS: Record<string, Handler> = {
  insertOne,
  insertMany,
  bulkWrite,
  updateOne: editing('updateOne'),
  updateMany: editing('updateMany'),
  replaceOne: editing('replaceOne'),
  findOneAndUpdate: editing('findOneAndUpdate'),
  findOneAndReplace: editing('findOneAndReplace'),
  deleteOne: deleting('deleteOne'),
  deleteMany: deleting('deleteMany'),
  findOneAndDelete: deleting('findOneAndDelete'),
};

const ORIGIN = Symbol('origin');
const guardedCollections = new WeakMap<object, object>();
const callers = new WeakMap<AnyQuery, AnyDocument>();

/** Returns what sends a query's read in its place, if the plugin has a say in that. */
export type SenderOf = (query: AnyQuery, options: Fields) => CommandSender | undefined;

type Method = (...args: unknown[]) => Promise<Record<string, (...args: unknown[]) => Promise<unknown>>>;

/** Each of these takes its filter and its options last. */
function guardReads(guarded: Record<string, unknown>, collection: Record<string, Method>, senderOf: SenderOf): void {
  for (const method of ['find', 'findOne', 'countDocuments', 'distinct']) {
    guarded[method] = function (this: { [ORIGIN]: Origin }, ...args: unknown[]) {
      const { query } = this[ORIGIN];
      const [filter, options] = args.slice(-2) as [Filter, Fields];
      const sender = query && args.length > 1 && senderOf(query, options);
      const open = (...last: unknown[]) => (collection[method] as Method)(...args.slice(0, -2), ...last);
      if (!sender) return open(...args.slice(-2));
      if (method !== 'find') return sender({ filter, options, send: open });
      // Mongoose asks the cursor of a query for nothing else.
      const reading =
        (read: 'toArray' | 'explain') =>
        (...more: unknown[]) =>
          sender({ filter, options, send: async (...last) => (await open(...last))[read]?.(...more) });
      return { toArray: reading('toArray'), explain: reading('explain') };
    };
  }
}

function guard(collection: object, senderOf: SenderOf): object {
  const guarded = Object.create(collection);
  guardReads(guarded, collection as Record<string, Method>, senderOf);
  for (const [method, handle] of Object.entries(HANDLERS)) {
    guarded[method] = async function (this: { [ORIGIN]: Origin }, ...args: never[]) {
      const { model, saving, query } = this[ORIGIN];
      const document = saving ?? (query && callers.get(query));
      try {
        return await withFollowUps(model, (own) => {
          const followUps = (saving && peekState(saving)?.followUps) ?? own;
          const parents = query ? parentsGivenTo(query) : [saving && assignedParentOf(saving)];
          return handle({ model, document, isSave: saving !== undefined, parents, followUps }, ...args);
        });
      } catch (error) {
        throw withCallers(error);
      }
    };
  }
  return guarded;
}

export function installSeam(model: AnyModel, senderOf: SenderOf): void {
  const collectionFor = (origin: Origin): object => {
    const { collection } = origin.model;
    const bound = Object.create(getOrAdd(guardedCollections, collection, () => guard(collection, senderOf)));
    bound[ORIGIN] = origin;
    return bound;
  };
  routeWrites(model, collectionFor);
  wrapInsertMany(model);
  wrapBulkCalls(model);
  // The saves of one `create` ask middleware once, and trust each other's nodes.
  wrap(model, 'create', (self: AnyModel, create, ...args: unknown[]) => {
    const isSpread =
      args.length > 1 && args.every((each) => isNode(each) || (isPlainObject(each) && !('session' in each)));
    const [nodes, options] = isSpread ? [args] : args;
    if (!Array.isArray(nodes) || !isPlainObject(options ?? {}) || !mayAddConditions(baseModelOf(self)))
      return create(...args);
    return create(nodes, { ...Object(options), [VISIBILITY]: visibilityIn(options) });
  });
  wrap(model, 'useConnection', (self: AnyModel, original, connection: unknown) => {
    const result = original(connection);
    routeWrites(self, collectionFor);
    return result;
  });
  // These wait for the collection's open transactions.
  for (const method of ['createCollection', 'ensureIndexes', 'cleanIndexes']) {
    wrap(
      model,
      method,
      async (self: AnyModel, original: (...args: unknown[]) => Promise<unknown>, ...args: unknown[]) => {
        const client = self.db.getClient();
        return client ? aloneInPoolOfOne(client, () => original(...args)) : original(...args);
      },
    );
  }
  wrap(model.prototype, 'toBSON', (document: AnyDocument, original: () => Row) => {
    const row = original();
    if (isNew(document)) replacementDocuments.set(row, document);
    return row;
  });
  for (const method of ['updateOne', 'replaceOne', 'deleteOne']) {
    wrap(
      model.prototype,
      method,
      (document: AnyDocument, original: (...args: unknown[]) => AnyQuery, ...args: unknown[]) => {
        const query = original(...args.map((given, index) => (index === 0 ? ownUpdate(document, given) : given)));
        callers.set(query, document);
        if (method === 'deleteOne' && settingsOf(model).trash) tellOfTrash(query, document);
        noteParentsOf(query, parentsIn(settingsOf(model), args[0]));
        return query;
      },
    );
  }
  const { canNest, beforeMove, afterMove } = settingsOf(model);
  for (const method of ['save', '$save']) {
    wrap(model.prototype, method, saveInOrder);
    if (canNest || beforeMove || afterMove) wrap(model.prototype, method, saveThenFollowUp);
  }
}

/** The option may be chained, so it is known only when the query starts. */
function tellOfTrash(query: AnyQuery, document: AnyDocument): void {
  const { exec } = query;
  query.exec = (...args) => {
    document.$locals.toTrash = query.getOptions().trash !== false;
    return exec.apply(query, args);
  };
}

function ownUpdate(document: AnyDocument, update: unknown): unknown {
  if (!isPlainObject(update)) return update;
  const fields = withoutOwnParent(document, update);
  return fields.$set ? { ...fields, $set: withoutOwnParent(document, fields.$set as Fields) } : fields;
}

async function saveInOrder(
  document: AnyDocument,
  save: (...args: unknown[]) => Promise<unknown>,
  ...args: unknown[]
): Promise<unknown> {
  const state = isPlainObject(args[0]) ? stateOf(document) : undefined;
  if (state) state.call = passedOn({ ...Object(args[0]), [VISIBILITY]: visibilityIn(args[0]) });
  try {
    return await (isNew(document) ? inSaveOrder(document, () => save(...args)) : save(...args));
  } catch (error) {
    // Mongoose 8 saves through callbacks, which hide the callers from the collection.
    throw withCallers(error, true);
  } finally {
    if (state) state.call = undefined;
  }
}

/** A throw in `afterMove` must not make Mongoose think that the document is unsaved, so it comes after the save. */
function saveThenFollowUp(
  document: AnyDocument,
  save: (...args: unknown[]) => Promise<unknown>,
  ...args: unknown[]
): Promise<unknown> {
  const state = stateOf(document);
  return withFollowUps(modelOf(document), async (followUps) => {
    const outer = state.followUps;
    state.followUps = followUps;
    try {
      return await save(...args);
    } finally {
      state.followUps = outer;
    }
  });
}
