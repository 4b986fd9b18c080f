/** Builds one call's context, and turns the application's callbacks on documents into rules on rows. */

import { AsyncResource } from 'node:async_hooks';
import type { Context, Rules } from '../engine/changes/context.js';
import { causeOf } from '../engine/lock/failure.js';
import { sessionForWrite, whenCommitted } from '../engine/lock/lock.js';
import type { Move } from '../engine/plan/operations.js';
import { asStored, type Session, type WriteOptions } from '../engine/store/driver.js';
import type { Row } from '../engine/store/place.js';
import { type Fields, isPlainObject, sameValue, valueKey } from '../engine/store/values.js';
import { withCallers } from '../errors.js';
import { type CallOptions, passedOn, visibilityIn } from './arguments.js';
import { peekState } from './document-state.js';
import { collectorFor, metaFor } from './history.js';
import { type AnyDocument, type AnyModel, hasDeleteHooks, runDeleteHooks, storedValue } from './internals/index.js';
import { baseModelOf, openStore } from './open.js';
import { sessionFor } from './references.js';
import { settingsOf } from './settings.js';
import { isForGood } from './trash.js';
import { trustLoaded, visibilityFor } from './visibility.js';

type FollowUps = Context['followUps'];

/** `caller` is the document that makes the call. Its `$locals` reach the callbacks, and Mongoose runs its hooks. */
function rulesFor(
  model: AnyModel,
  callSession: Session | undefined,
  caller: AnyDocument | undefined,
  runsHooks: boolean,
  isForGood: boolean,
): Rules {
  const { canNest, beforeMove, afterMove, trash } = settingsOf(model);
  const deleteHooks =
    runsHooks && (settingsOf(model).deleteHooks ?? (caller && isForGood && hasDeleteHooks(baseModelOf(model).schema)));
  if (!canNest && !beforeMove && !afterMove && !deleteHooks) return {};
  const isCaller = (row: Row) => caller !== undefined && sameValue(storedValue(caller, '_id'), row._id);
  // What comes from the trash has its numbers in the driver's wrappers.
  const plain = (fields: Fields) => (trash ? asStored(model.base.mongo, fields) : { ...fields });
  const hydrate = (row: Row, session: Session | undefined) => {
    const document: AnyDocument = baseModelOf(model).hydrate(plain(row));
    if (session) document.$session(session);
    if (caller && isCaller(row)) document.$locals = caller.$locals;
    return document;
  };
  const eventOf = ({ row, from, to, reparented = [], mergedInto }: Move, session: Session | undefined) => ({
    node: hydrate(row, session),
    ...plain({ from, to }),
    reparented,
    ...(mergedInto !== undefined && { mergedInto }),
    session,
  });
  const hooked = new Map<string, AnyDocument>();

  const rules: Rules = canNest ? { inContext: AsyncResource.bind((code) => code()) } : {};
  if (canNest)
    rules.canNest = (parent, child, session) => {
      const answer = canNest(parent && hydrate(parent, session), hydrate(child, session));
      return typeof Object(answer).then === 'function' ? Promise.resolve(answer).then(Boolean) : Boolean(answer);
    };
  if (beforeMove) rules.beforeMove = async (move, session) => void (await beforeMove(eventOf(move, session)));
  // Bound, because another call may be the one that starts it.
  if (afterMove)
    rules.afterMove = AsyncResource.bind(
      async (move: Move) => void (await afterMove(eventOf(move, callSession?.hasEnded ? undefined : callSession))),
    );
  if (deleteHooks) {
    rules.beforeRemove = async (rows, forGood) => {
      for (const row of rows) {
        if (isCaller(row) || hooked.has(valueKey(row._id))) continue;
        const document = hydrate(row, callSession);
        if (trash) document.$locals.toTrash = !forGood;
        await runDeleteHooks(document, 'pre');
        hooked.set(valueKey(row._id), document);
      }
    };
    rules.afterRemove = (rows) => {
      const documents = rows.flatMap((row) => hooked.get(valueKey(row._id)) ?? []);
      for (const row of rows) hooked.delete(valueKey(row._id));
      return async () => {
        for (const document of documents) {
          document.$isDeleted(true);
          await runDeleteHooks(document, 'post');
        }
      };
    };
  }
  return rules;
}

/** `options` are those that Mongoose hands to the driver, with the session resolved. */
export async function contextFor(
  model: AnyModel,
  options: WriteOptions,
  followUps: FollowUps,
  caller?: AnyDocument,
): Promise<Context> {
  const startedAt = performance.now();
  const [meta, collect] = [metaFor(model), collectorFor(baseModelOf(model))];
  const store = await openStore(model);
  const session = sessionForWrite(store.client, options.session ?? undefined);
  const { w, j, wtimeout } = options;
  const loose = Object.entries({ w, j, wtimeout }).filter(([, value]) => value !== undefined);
  const writeConcern =
    options.writeConcern ?? (loose.length > 0 ? Object.fromEntries(loose) : model.schema.get('writeConcern'));
  const skipsHooks =
    options.middleware === false || (isPlainObject(options.middleware) && options.middleware.pre === false);
  const all = { ...(caller && peekState(caller)?.call), ...options };
  const { signal, maxTimeMS, timeoutMS } = all;
  const limits = { signal, maxTimeMS, timeoutMS, startedAt };
  return {
    store,
    session,
    limits,
    visibility: visibilityFor(baseModelOf(model), all, session ? { session } : {}),
    writeConcern,
    meta,
    collect,
    followUps,
    rules: rulesFor(model, session, caller, !skipsHooks, isForGood(model, all.trash)),
  };
}

/** Runs `work`, and then what it left to follow, also if it failed later on. One that throws does not stop the rest. */
export async function withFollowUps<T>(model: AnyModel, work: (followUps: FollowUps) => Promise<T>): Promise<T> {
  const followUps: FollowUps = [];
  try {
    return await work(followUps);
  } catch (error) {
    throw causeOf(error);
  } finally {
    if (followUps.length > 0) {
      await whenCommitted(model.db.getClient(), async () => {
        const errors: unknown[] = [];
        for (const followUp of followUps) await followUp().catch((error) => errors.push(error));
        if (errors.length > 0) throw errors[0];
      });
    }
  }
}

/** For the plugin's own calls, whose options are the application's. */
export async function withContext<T>(
  model: AnyModel,
  options: CallOptions,
  document: AnyDocument | undefined,
  work: (context: Context) => Promise<T>,
): Promise<T> {
  const session = sessionFor(model, options, document);
  trustLoaded(visibilityIn(options), [document]);
  try {
    return await withFollowUps(model, async (followUps) =>
      work(await contextFor(model, { session, ...passedOn(options) }, followUps, document)),
    );
  } catch (error) {
    throw withCallers(error);
  }
}
