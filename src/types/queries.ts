import type { QueryWithHelpers } from 'mongoose';
import type { TreeDocument } from './model.js';
import type { FieldNames, LeanNode } from './shapes.js';

export type ListQuery<T, Methods, Names extends FieldNames, Helpers> = QueryWithHelpers<
  TreeDocument<T, Methods, Names, Helpers>[],
  TreeDocument<T, Methods, Names, Helpers>,
  Helpers,
  LeanNode<T, Names>,
  'find'
>;

export type NodeQuery<T, Methods, Names extends FieldNames, Helpers> = QueryWithHelpers<
  TreeDocument<T, Methods, Names, Helpers> | null,
  TreeDocument<T, Methods, Names, Helpers>,
  Helpers,
  LeanNode<T, Names>,
  'findOne'
>;
