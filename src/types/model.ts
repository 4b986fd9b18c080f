import type { HydratedDocument, Model } from 'mongoose';
import type { TreeExtras, TreeMethods } from './methods.js';
import type { ChildrenField, Empty, FieldNames, PlainNode, StoredFields } from './shapes.js';
import type { TreeStatics } from './statics.js';

/** The members that the plugin gives a document. */
export type NodeMembers<T, Methods, Names extends FieldNames, Helpers> = TreeMethods<T, Methods, Names, Helpers> &
  Omit<TreeExtras<T, Methods, Names, Helpers>, keyof T | keyof Methods | ChildrenField<Names>> & {
    [Name in ChildrenField<Names>]?: TreeDocument<T, Methods, Names, Helpers>[];
  };

/**
 * A hydrated node. `T` holds the application's fields, and `_id` if that is no ObjectId. `Methods` are its own
 * instance methods and virtuals. `Names` repeats the options `parentField` and `childrenField`, if they are set.
 * `Helpers` are its query helpers. `withTree` infers all four.
 */
export type TreeDocument<T, Methods = Empty, Names extends FieldNames = Empty, Helpers = Empty> = HydratedDocument<
  StoredFields<T, Names>
> &
  Methods &
  NodeMembers<T, Methods, Names, Helpers>;

/** A model whose schema has the plugin, with the parameters of {@link TreeDocument}. Add statics with `&`. */
export type TreeModel<T, Methods = Empty, Names extends FieldNames = Empty, Helpers = Empty> = Model<
  PlainNode<T, Names>,
  Helpers,
  Methods,
  Empty,
  TreeDocument<T, Methods, Names, Helpers>
> &
  TreeStatics<T, Methods, Names, Helpers>;
