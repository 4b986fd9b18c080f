/** Middleware that the documented interface cannot add or run. */
import type { Schema } from 'mongoose';
import type { Statement, WriteOptions } from '../../store/driver.js';
import { modelOf } from './documents.js';
import { type AnyDocument, type AnyModel, inside } from './types.js';

/** Keeps a hook running under `middleware: false`. */
export function unskippable<Hook extends object>(hook: Hook): Hook {
  return Object.assign(hook, { [Symbol.for('mongoose:built-in-middleware')]: true });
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

/** Runs the `deleteOne` middleware of a document and its subdocuments, without the delete. */
export async function runDeleteHooks(document: AnyDocument, phase: 'pre' | 'post'): Promise<void> {
  const method = phase === 'pre' ? 'execPre' : 'execPost';
  const all = [document, ...document.$getAllSubdocs()];
  const takesCallback = modelOf(document).base.version.startsWith('8.');
  for (const target of phase === 'pre' ? all : all.reverse()) {
    const hooks = inside(target.constructor)._middleware;
    const args = ['deleteOne', target, [target], ...(phase === 'post' ? [{}] : [])];
    await (takesCallback
      ? new Promise<void>((resolve, reject) =>
          hooks[method](...args, (error: unknown) => (error ? reject(error) : resolve())),
        )
      : hooks[method](...args));
  }
}
