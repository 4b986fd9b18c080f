import type { Query } from 'mongoose';
import type { TreeDocument } from './model.js';
import type { Empty, FieldNames, LeanNode } from './shapes.js';

export type ListQuery<T, Methods, Names extends FieldNames> = Query<
  TreeDocument<T, Methods, Names>[],
  TreeDocument<T, Methods, Names>,
  Empty,
  LeanNode<T, Names>,
  'find'
>;

export type NodeQuery<T, Methods, Names extends FieldNames> = Query<
  TreeDocument<T, Methods, Names> | null,
  TreeDocument<T, Methods, Names>,
  Empty,
  LeanNode<T, Names>,
  'findOne'
>;
