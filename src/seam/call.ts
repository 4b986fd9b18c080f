import { type Context, withoutLockOptions } from '../changes/change.js';
import { sessionForWrite } from '../lock/callbacks.js';
import { contextFor } from '../model/context.js';
import type { AnyDocument, AnyModel } from '../model/internals.js';
import type { Row } from '../store/values.js';

/** A write that has passed through Mongoose, cast and with its hooks run, on its way to the driver. */
export interface Call {
  readonly model: AnyModel;
  /** The document that made the call, if one did. */
  readonly document?: AnyDocument;
  /** Whether the call is that document's save, as opposed to its `updateOne` or `deleteOne`. */
  readonly isSave?: boolean;
  readonly followUps: Context['followUps'];
}

export function contextOf({ model, followUps, document }: Call, options: Row): Promise<Context> {
  return contextFor(model, options, followUps, document);
}

/** Sends a command as Mongoose would without the plugin. */
export function sendRaw({ model }: Call, method: string, ...args: unknown[]): Promise<Row> {
  return (model.collection as unknown as Row)[method](...args);
}

/** The options for a write that needs no lock. From a callback it joins the change's transaction, which it could block. */
export function unlockedOptions({ model }: Call, options: Row): Row {
  const session = sessionForWrite({ client: model.db.getClient() }, options.session ?? undefined);
  return session?.inTransaction() ? { ...withoutLockOptions(options), session } : options;
}

/** Sends a command whose result tells whether a node matched, and gives the result back as the caller asked for it. */
export async function sendOwn(
  call: Call,
  method: string,
  args: unknown[],
  options: Row,
): Promise<{ result: Row; isMatched: boolean }> {
  if (!method.startsWith('findOneAnd')) {
    const result = await sendRaw(call, method, ...args, options);
    return { result, isMatched: (result.matchedCount ?? result.deletedCount) > 0 };
  }
  const reply = await sendRaw(call, method, ...args, { ...options, includeResultMetadata: true });
  return { result: options.includeResultMetadata ? reply : reply.value, isMatched: reply.lastErrorObject.n > 0 };
}
