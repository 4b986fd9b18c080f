/** Middleware that the documented interface cannot add or run. */

import type { Schema } from 'mongoose';
import type { Filter, Statement, WriteOptions } from '../../engine/store/driver.js';
import { modelOf } from './documents.js';
import { castFilterOf } from './queries.js';
import { discriminatorValueOf } from './schemas.js';
import { type AnyDocument, type AnyModel, type AnyQuery, inside } from './types.js';

const BUILT_IN = Symbol.for('mongoose:built-in-middleware');

/** Keeps a hook running under `middleware: false`. */
export function unskippable<Hook extends object>(hook: Hook): Hook {
  return Object.assign(hook, { [BUILT_IN]: true });
}

/** Adds a post hook ahead of those that the schema already has. */
export function postFirst(schema: Schema, name: string, hook: (this: AnyModel, result: unknown) => void): void {
  inside(schema).s.hooks.post(name, {}, unskippable(hook), true);
}

/** Adds a pre hook behind all those that the schema had when the model was compiled. */
export function afterAggregateHooks(model: AnyModel, hook: object): void {
  inside(model).hooks.pre('aggregate', hook);
}

/** Hands over the operations and options of a `bulkWrite` between the application's hooks, if it has any, and casting. */
export function beforeCastingBulk(
  model: AnyModel,
  hook: (operations: Statement[], options: WriteOptions) => void,
): void {
  if (!inside(model).hooks.hasHooks('bulkWrite')) return;
  // Mongoose 8 passes the arguments only to a hook that declares a parameter, and puts a callback ahead of them.
  const adapted = (first: unknown, ...rest: unknown[]) => {
    const [operations, options] = typeof first === 'function' ? rest : [first, ...rest];
    if (Array.isArray(operations)) hook(operations, Object(options));
    if (typeof first === 'function') first();
  };
  inside(model).hooks.pre('bulkWrite', unskippable(adapted));
}

/** Mongoose 8 runs hooks with a callback, and 9 with a promise. */
function runHooks(
  model: AnyModel,
  hooks: object,
  method: 'execPre' | 'execPost',
  ...args: unknown[]
): Promise<unknown> {
  if (!model.base.version.startsWith('8.')) return inside(hooks)[method](...args);
  return new Promise<void>((resolve, reject) =>
    inside(hooks)[method](...args, (error: unknown) => (error ? reject(error) : resolve())),
  );
}

/** Runs the `deleteOne` middleware of a document and its subdocuments, without the delete. */
export async function runDeleteHooks(document: AnyDocument, phase: 'pre' | 'post'): Promise<void> {
  const all = [document, ...document.$getAllSubdocs()];
  for (const target of phase === 'pre' ? all : all.reverse()) {
    const args = ['deleteOne', target, [target], ...(phase === 'post' ? [{}] : [])];
    await runHooks(
      modelOf(document),
      inside(target.constructor)._middleware,
      phase === 'pre' ? 'execPre' : 'execPost',
      ...args,
    );
  }
}

interface Hook {
  readonly fn: (...args: never[]) => unknown;
  readonly document?: boolean;
}

/** Mongoose 8 does not mark its hook for shard keys. */
const isApplications = ({ fn }: Hook) => !(BUILT_IN in fn) && !fn.name.startsWith('shardingPlugin');

/** Whether the application has document `deleteOne` middleware on the schema, a discriminator's or a subdocument's. */
export function hasDeleteHooks(schema: Schema, seen = new Set<Schema>()): boolean {
  if (seen.has(schema)) return false;
  seen.add(schema);
  const { _pres, _posts } = inside(schema).s.hooks;
  const hooks: Hook[] = [...(_pres.get('deleteOne') ?? []), ...(_posts.get('deleteOne') ?? [])];
  if (hooks.some((hook) => hook.document && isApplications(hook))) return true;
  const others = [
    ...Object.values<Schema>(schema.discriminators ?? {}),
    ...schema.childSchemas.map((child) => child.schema),
  ];
  return others.some((other) => hasDeleteHooks(other, seen));
}

/** Whether anything of the application's or of another plugin's has a say in the filter of a `find`. */
export function mayAddConditions(model: AnyModel): boolean {
  const { prototype } = inside(model).Query;
  const hooks: Hook[] = prototype._queryMiddleware._pres.get('find') ?? [];
  const isOverridden = 'find' in model.schema.statics || 'find' in model.schema.query || Object.hasOwn(model, 'find');
  return isOverridden || discriminatorValueOf(model) !== undefined || hooks.some(isApplications);
}

/**
 * The filter that a `find` would send. Only its pre hooks run, so no cache or post hook takes this for a query.
 * Undefined if a hook answers in the server's place that there is nothing.
 */
export async function finalFilterOf(query: AnyQuery): Promise<Filter | undefined> {
  const model = query.model as AnyModel;
  try {
    await runHooks(model, inside(query)._queryMiddleware, 'execPre', 'find', query, []);
  } catch (error) {
    if (!(error instanceof inside(model.base).skipMiddlewareFunction)) throw error;
    if (!inside(error as object).args[0]?.length) return undefined;
  }
  return castFilterOf(query);
}
