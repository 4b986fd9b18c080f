import type { Context } from '../../engine/changes/context.js';
import { enclosingCallbacks, sessionForWrite } from '../../engine/lock/lock.js';
import { sparingOneConnection } from '../../engine/lock/pool.js';
import { type WriteOptions, withoutLockOptions } from '../../engine/store/driver.js';
import { contextFor } from '../context.js';
import type { AnyDocument, AnyModel } from '../internals/index.js';
import { trustLoaded } from '../visibility.js';

/** A write that has passed through Mongoose, cast and with its hooks run, on its way to the driver. */
export interface Call {
  readonly model: AnyModel;
  /** The document that made the call, if one did. */
  readonly document?: AnyDocument;
  /** Whether the call is that document's save, as opposed to its `updateOne` or `deleteOne`. */
  readonly isSave?: boolean;
  /** The parents as the application gave them. Those that are loaded documents are trusted not to be hidden. */
  readonly parents?: readonly unknown[];
  readonly followUps: Context['followUps'];
}

export async function contextOf(
  { model, followUps, document, parents = [] }: Call,
  options: WriteOptions,
): Promise<Context> {
  const context = await contextFor(model, options, followUps, document);
  if (context.visibility) trustLoaded(context.visibility, parents);
  return context;
}

/** Sends a write that needs no lock as Mongoose would. From a callback it joins the change's transaction, which it could block. */
export function sendPlain<Result>(
  { model }: Call,
  method: string,
  args: unknown[],
  options: WriteOptions,
): Promise<Result> {
  const collection = model.collection as unknown as Record<string, (...args: unknown[]) => Promise<Result>>;
  const send = (final: WriteOptions) => collection[method]?.(...args, final) as Promise<Result>;
  const client = model.db.getClient();
  const session = sessionForWrite(client, options.session ?? undefined);
  if (session?.inTransaction()) return send({ ...withoutLockOptions(options), session });
  const final = options.session && !session ? { ...options, session } : options;
  // A callback's change cannot end before this write does, so the spare connection is for it too.
  if (!client || enclosingCallbacks(client).length > 0) return send(final);
  return sparingOneConnection(model.base.mongo, client, options, () => send(final));
}
