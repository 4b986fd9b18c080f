import type { HydratedDocument, Model } from 'mongoose';
import type { TreeMethods } from './methods.js';
import type { ChildrenField, Empty, FieldNames, PlainNode, StoredFields } from './shapes.js';
import type { TreeStatics } from './statics.js';

/**
 * A hydrated node. `T` holds the application's fields, and `_id` if that is no ObjectId. `Methods` are its own
 * instance methods and virtuals. `Names` repeats the options `parentField` and `childrenField`, if they are set.
 */
export type TreeDocument<T, Methods = Empty, Names extends FieldNames = Empty> = HydratedDocument<
  StoredFields<T, Names>
> &
  Methods &
  TreeMethods<T, Methods, Names> & { [Name in ChildrenField<Names>]?: TreeDocument<T, Methods, Names>[] };

/** A model whose schema has the plugin, with the parameters of {@link TreeDocument}. Add statics with `&`. */
export type TreeModel<T, Methods = Empty, Names extends FieldNames = Empty> = Model<
  PlainNode<T, Names>,
  Empty,
  Methods,
  Empty,
  TreeDocument<T, Methods, Names>
> &
  TreeStatics<T, Methods, Names>;
