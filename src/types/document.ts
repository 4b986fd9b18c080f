/** A node and its methods. They name each other, as a method returns nodes. */

import type Fraction from 'fraction.js';
import type { HydratedDocument, PopulatedDoc, QueryWithHelpers, RefType } from 'mongoose';
import type { KeyTerm, TreeKeys } from '../keys/stored.js';
import type { SortSpec } from './plain.js';
import type { Replaceable } from './replaceable.js';
import type {
  Bounded,
  ByName,
  ChildrenField,
  Collated,
  CopyOptions,
  CreateByName,
  Deleting,
  Empty,
  FieldNames,
  FindByName,
  IdOf,
  InSession,
  Lean,
  LeanNode,
  ListPart,
  MoveTarget,
  Nested,
  NestingOptions,
  NodeFields,
  NodeRef,
  Populated,
  StoredFields,
  ToDepth,
  WithHidden,
  WithSelf,
} from './shapes.js';

type Loaded<T> = { readonly _id: IdOf<T>; readonly treeInfo: object };

/**
 * What a node offers. Any call may throw `TREE_INVALID_OPTION`, or `TREE_NOT_BUILT` if a `treeInfo` that it needs is
 * missing. Any write may throw `TREE_BUSY`, and `TREE_NODE_NOT_FOUND` if a node that it names is gone.
 */
export interface TreeMethods<T, Methods, Names extends FieldNames, Helpers> {
  /** The parent's document if one was assigned or populated, else its id, and null for a root. No query. */
  get parent(): PopulatedDoc<TreeDocument<T, Methods, Names, Helpers>, Extract<IdOf<T>, RefType>> | null;
  /** On save, the node becomes this node's last child, or the last root. Its subtree follows. */
  set parent(parent: NodeRef<T> | null | undefined);
  /** The key as the stored double. No query. */
  readonly nvDivDv: number;

  /**
   * On save, the node takes exactly this key, and siblings in the way move one position right. Throws
   * `TREE_INVALID_KEY`; the save may throw as `moveTo` does. No query until then.
   */
  setPosition<Self>(this: Self, nv: KeyTerm, dv: KeyTerm): Self;
  /** As with two terms, given as one fraction. */
  setPosition<Self>(this: Self, key: Fraction): Self;
  /**
   * Moves the node now, with its subtree, and saves its other edits. Throws `TREE_CYCLE`, `TREE_SCOPE_MISMATCH`,
   * `TREE_RULE` or `TREE_LIMIT`. One change, which rekeys the subtree and any siblings in the way.
   */
  moveTo<Self>(this: Self, target: MoveTarget<T>, options?: InSession & Bounded): Promise<Self>;
  /** Swaps with the previous sibling, if there is one. One change, which rekeys both subtrees, or with `gaps` one. */
  moveUp<Self>(this: Self, options?: InSession & Bounded): Promise<Self>;
  /** Swaps with the next sibling, if there is one. One change, which rekeys both subtrees, or with `gaps` one. */
  moveDown<Self>(this: Self, options?: InSession & Bounded): Promise<Self>;
  /** Whether `moveTo` would accept the target now, `beforeMove` aside. A few queries; no lock and no write. */
  canMoveTo(target: MoveTarget<T>, options?: InSession & WithHidden): Promise<boolean>;
  /** Creates a child, or moves a node here, and returns it. Throws as `moveTo` does. One change and one query. */
  addChild(
    child: NodeFields<T, Names> | TreeDocument<T, Methods, Names, Helpers> | IdOf<T> | string,
    options?: InSession & Bounded & { index?: number },
  ): Promise<TreeDocument<T, Methods, Names, Helpers>>;
  /** Stores the children in this order. One change, which rekeys the subtrees of those that must move. */
  sortChildren<Self>(this: Self, sort: SortSpec, options?: InSession & Bounded & Collated): Promise<Self>;
  /**
   * Copies the visible subtree with every stored field, and returns the new top. `transform` edits each node's fields, or
   * returns some to set. Throws as `moveTo` does, or a validation error. Holds the subtree in memory.
   */
  copyTo(target: MoveTarget<T>, options?: CopyOptions<T, Names>): Promise<TreeDocument<T, Methods, Names, Helpers>>;
  /** Deletes everything below the node, whatever `onDelete` says. One change. */
  deleteDescendants<Self>(this: Self, options?: InSession & Bounded & Deleting): Promise<Self>;

  /** The parent, or null for a root. Two queries. */
  getParent(options?: InSession): NodeQuery<T, Methods, Names, Helpers>;
  /** The root above the node, or the node itself. Two queries. */
  getRoot(options?: InSession): NodeQuery<T, Methods, Names, Helpers>;
  /** The ancestors, root first. Two queries. */
  getAncestors(options?: InSession & WithSelf): ListQuery<T, Methods, Names, Helpers>;
  /** The children in order. One query. */
  getChildren(options?: InSession & WithSelf & ListPart<T>): ListQuery<T, Methods, Names, Helpers>;
  /** The descendants in display order. One query, or up to three if the node has moved or nothing is found. */
  getDescendants(options?: InSession & WithSelf & ToDepth & ListPart<T>): ListQuery<T, Methods, Names, Helpers>;
  /** The descendants that have no children. One query. */
  getLeaves(options?: InSession & WithSelf & ToDepth): ListQuery<T, Methods, Names, Helpers>;
  /** The parent's other children, or the other roots, in order. Two queries. */
  getSiblings(options?: InSession & WithSelf): ListQuery<T, Methods, Names, Helpers>;
  /** The sibling before this one in key order, or null. Two queries. */
  getPreviousSibling(options?: InSession): NodeQuery<T, Methods, Names, Helpers>;
  /** The sibling after this one in key order, or null. Two queries. */
  getNextSibling(options?: InSession): NodeQuery<T, Methods, Names, Helpers>;
  /** The node as plain objects with nested children, or null if it is gone or filtered out. One query. */
  getTree<Paths = Empty>(
    options: InSession & NestingOptions & Lean,
  ): Promise<Nested<Populated<LeanNode<T, Names>, Paths>, Names> | null>;
  /** The node loaded again with nested children, or null if it is gone or filtered out. One query. `Paths` types what is populated. */
  getTree<Paths = Empty>(
    options?: InSession & NestingOptions & { lean?: false },
  ): Promise<Nested<Populated<TreeDocument<T, Methods, Names, Helpers>, Paths>, Names> | null>;
  /** Either of those, where `lean` is known only at run time. */
  getTree<Paths = Empty>(
    options: InSession & NestingOptions & { lean?: boolean },
  ): Promise<
    | Nested<Populated<LeanNode<T, Names>, Paths>, Names>
    | Nested<Populated<TreeDocument<T, Methods, Names, Helpers>, Paths>, Names>
    | null
  >;
  /** The usual form once more, because `ReturnType` reads the last one. */
  getTree<Paths = Empty>(
    options?: InSession & NestingOptions & { lean?: false },
  ): Promise<Nested<Populated<TreeDocument<T, Methods, Names, Helpers>, Paths>, Names> | null>;
  /** The descendant that these names lead to, or null. One query per name. */
  findByPath(
    names: readonly (string | number)[],
    options?: InSession & FindByName,
  ): Promise<TreeDocument<T, Methods, Names, Helpers> | null>;
  /** As `findByPath`, creating what is missing, once however many callers race. One change per new node. */
  findOrCreateByPath(
    names: readonly (string | number)[],
    options?: InSession & Bounded & CreateByName<T, Names>,
  ): Promise<TreeDocument<T, Methods, Names, Helpers>>;
  /** The names from the root down to this node, with `undefined` for one that lacks the field. Two queries. */
  getPathNames(options?: InSession & ByName & WithHidden): Promise<string[]>;
  /** The node's rank at each level, such as `'1.3.2'`. `format` spells one rank. A look-up, and a count of earlier siblings. */
  getOutlineNumber(
    options?: InSession & WithHidden & { separator?: string; format?(rank: number, depth: number): string | number },
  ): Promise<string>;

  /** Whether the node had no parent when it was loaded. No query. */
  isRoot(): boolean;
  /** Whether the node had no children when it was loaded. No query. */
  isLeaf(): boolean;
  /** Whether the other node, as loaded, is below this one. No query. */
  isAncestorOf(other: Loaded<T>, options?: WithSelf): boolean;
  /** Whether this node, as loaded, is below the other. No query. */
  isDescendantOf(other: Loaded<T>, options?: WithSelf): boolean;
  /** Whether both, as loaded, have one parent or are roots of one tree. No query. */
  isSiblingOf(other: Loaded<T>, options?: WithSelf): boolean;
  /** The node's keys. No query. */
  treeKeys(): TreeKeys;
  /** The keys of the slot after the node. No query. */
  nextSiblingKeys(): TreeKeys;
  /** The parent's keys; for a root, the imaginary top `(0, 1, 1, 0)`. No query. */
  ancestorTreeKeys(): TreeKeys;
  /** The key as an exact fraction. No query. */
  toFraction(): Fraction;
}

/** What a node offers unless the application has a field, a virtual or a method of the same name. */
export interface TreeExtras<T, Methods, Names extends FieldNames, Helpers> {
  /** The ancestors, root first, once they are populated. One query for a whole list of nodes. */
  ancestors?: TreeDocument<T, Methods, Names, Helpers>[];
  /** The node after this one in display order, at any level, or null. One index seek. */
  getNext: Replaceable<[options?: InSession], NodeQuery<T, Methods, Names, Helpers>>;
  /** The node before this one in display order, at any level, or null. One index seek. */
  getPrevious: Replaceable<[options?: InSession], NodeQuery<T, Methods, Names, Helpers>>;
  /**
   * Makes the node's children the target's last children, deletes the node, and returns the target as it is now.
   * Throws as `moveTo` does. One change, which rekeys the children's subtrees.
   */
  mergeInto: Replaceable<
    [target: NodeRef<T>, options?: InSession & Bounded & Deleting],
    Promise<TreeDocument<T, Methods, Names, Helpers>>
  >;
}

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
