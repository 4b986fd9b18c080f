import type { Schema } from 'mongoose';
import { invalidOption } from './errors.js';
import { treePlugin } from './plugin.js';
import type { FieldsOf, NodeOf, ScopeFieldOf, TreeSchema } from './types/inferred.js';
import type { TreeOptions } from './types/options.js';
import type { Inferred } from './types/shapes.js';

/**
 * Applies `treePlugin` and returns the same schema, typed so that `model('Page', schema)` infers the tree's fields and
 * calls beside the schema's own. Throws as `treePlugin` does.
 */
export function withTree<
  S extends Pick<Schema, 'pathType'>,
  Parent extends string = 'parentId',
  Children extends string = 'children',
  Scope extends ScopeFieldOf<S> = never,
>(
  schema: S,
  options?: TreeOptions<FieldsOf<S>, NodeOf<S, Inferred<Parent, Children, Scope>>> & {
    parentField?: Parent;
    childrenField?: Children;
    scope?: Scope | readonly Scope[];
  },
): TreeSchema<S, Inferred<Parent, Children, Scope>>;
export function withTree(schema: object, options?: object): object {
  if (typeof Object(schema).plugin !== 'function')
    throw invalidOption('withTree() takes a schema, as in withTree(new Schema({ name: String })).');
  return (schema as Schema).plugin(treePlugin, options);
}
