/** The data that goes in and out. */

import type { BufferToBinary, ClientSession, FlattenMaps, mongo, Types } from 'mongoose';
import type { TreeInfo } from '../engine/store/place.js';
import type * as Plain from './plain.js';
import type { SortSpec } from './plain.js';

/** The names given as the options `parentField` and `childrenField`, where they are not the defaults. */
export interface FieldNames {
  parentField?: string;
  childrenField?: string;
}

/** What `withTree` knows of a schema, in the place of `FieldNames`. */
export type Inferred<Parent extends string, Children extends string, Scope extends string> = {
  parentField: Parent;
  childrenField: Children;
  inferredScope: Scope;
};

/** Adds nothing to an intersection. */
export type Empty = Record<never, never>;

export type ParentField<Names> = Names extends { parentField: infer Name extends string } ? Name : 'parentId';
export type ChildrenField<Names> = Names extends { childrenField: infer Name extends string } ? Name : 'children';

/** The type of `T['_id']`, or ObjectId if `T` does not say. */
export type IdOf<T> = '_id' extends keyof T ? NonNullable<T['_id' & keyof T]> : Types.ObjectId;

/** A node as a document, hydrated or lean, an id or an id string. */
export type NodeRef<T> = { readonly _id: IdOf<T> | string } | IdOf<T> | string;

type Without<T, Name> = Name extends keyof T ? Omit<T, Name> : T;

/** The application's fields, apart from those whose type the plugin decides. */
export type OwnFields<T, Names> = Without<Without<T, 'parent'>, ParentField<Names>>;

/** What is stored, apart from a parent field named `parent`. */
export type StoredFields<T, Names> = OwnFields<T, Names> & {
  [Name in Exclude<ParentField<Names>, 'parent'>]: IdOf<T> | null;
} & {
  /** Where the node is. It belongs to the plugin. */
  treeInfo: TreeInfo<IdOf<T>>;
};

/** A node as a plain object: in filters, updates and `create`, and as a lean result. */
export type PlainNode<T, Names> = StoredFields<T, Names> & {
  /** Stands for the parent field. In a lean result it is there only if populated, or if it is the parent field. */
  parent?: NodeRef<T> | null;
} & Omit<
    {
      /** The ancestors, root first, in a lean result that has populated them. */
      ancestors?: (StoredFields<T, Names> & { _id: IdOf<T> })[];
    },
    keyof T | ChildrenField<Names>
  >;

/** Inferred fields have their hydrated types, such as `Map`, whereas a declared `T` is taken at its word. */
export type LeanNode<T, Names> = PlainNode<
  Names extends { inferredScope: string } ? BufferToBinary<FlattenMaps<T>> : T,
  Names
> & { _id: IdOf<T> };

/** A node with its children, at every depth. */
export type Nested<Node, Names> = Node & { [Name in ChildrenField<Names>]: Nested<Node, Names>[] };

/** A node whose populated `Paths` have these types, as with `Query#populate<Paths>`. */
export type Populated<Node, Paths> = [keyof Paths] extends [never] ? Node : Omit<Node, keyof Paths> & Paths;

/** What else Mongoose casts to a value of this type. */
type Castable<Value> = Value extends Types.ObjectId
  ? string
  : Value extends Types.DocumentArray<infer Item, infer _Subdocument>
    ? readonly Input<Item>[]
    : Value extends readonly Types.ObjectId[]
      ? readonly (Types.ObjectId | string)[]
      : Value extends Map<string, infer Item>
        ? Record<string, Item>
        : never;

type Input<Fields> = { [Name in keyof Fields]?: Fields[Name] | Castable<Fields[Name]> };

export type NodeFields<T, Names> = Input<OwnFields<T, Names>> & { _id?: IdOf<T> | string };
export type NestedInput<T, Names> = NodeFields<T, Names> & {
  [Name in ChildrenField<Names>]?: readonly NestedInput<T, Names>[];
};
export type Arrangement<T, Names> = { readonly _id: IdOf<T> | string } & {
  readonly [Name in ChildrenField<Names>]?: readonly Arrangement<T, Names>[];
};

export interface WithHidden {
  /** Treats nodes that query middleware hides like any others. The default is false. */
  withHidden?: boolean;
}

declare module 'mongoose' {
  interface SaveOptions extends WithHidden {}
  interface InsertManyOptions extends WithHidden {}
  interface MongooseBulkSaveOptions extends WithHidden {}
}

/** The options of every call that writes: what bounds its waits, and whether it sees hidden nodes. */
export interface Bounded extends WithHidden {
  signal?: AbortSignal;
  maxTimeMS?: number;
}

export interface InSession {
  /** Null opts out of the document's session and the ambient one. */
  session?: ClientSession | null;
}

type ScopeValue<T, Name> = Name extends keyof T ? T[Name] | string | null : unknown;
type FirstPart<Path> = Path extends `${infer First}.${string}` ? First : Path;

type ScopeValues<T, Names> = Names extends { inferredScope: infer Scope extends string }
  ? [Scope] extends [never]
    ? Record<string, never>
    : { [Name in Scope | FirstPart<Scope>]?: ScopeValue<T, Name> }
  : { [Name in keyof T]?: T[Name] | string | null } & Record<string, unknown>;

export interface InScope<T, Names> extends InSession {
  /** Which tree is meant, on a scoped model. */
  scope?: ScopeValues<T, Names>;
}

export interface WithSelf {
  /** Whether the node itself counts. The default is false. */
  includeSelf?: boolean;
}

/** Pages a list by its nodes. It costs a look-up, and throws `TREE_CONFLICT` for a node that is not in the list. */
export interface ListPart<T> extends WithHidden {
  /** Only the part of the list after this node, as it stands now, in the sort that is in effect. */
  after?: NodeRef<T> | null;
  /** Only the part before this node. */
  before?: NodeRef<T> | null;
}

export interface ToDepth {
  /** How many levels to go down: 1 means a node's children, or a model's roots. */
  maxDepth?: number;
}

export interface ByName {
  /** The field that holds a node's name. The default is `'name'`. */
  field?: string;
}

export interface FindByName extends ByName {
  /** Only nodes that match are followed. */
  filter?: Record<string, unknown>;
}

export interface CreateByName<T, Names> extends ByName {
  /** Fields for every node that is created. */
  defaults?: NodeFields<T, Names>;
}

export interface Level {
  /** How to order siblings. The default is the call's `order`. */
  order?: SortSpec;
  /** How many children of each parent to pass over. */
  skip?: number;
  /** The most children of each parent to return. */
  limit?: number;
}

/** As in `Query#lean`, with the options of plugins such as `{ virtuals: true }`. */
export type Lean = { lean: true | Record<string, unknown> };

export interface Collated {
  /** How to compare strings in this call, such as `{ locale: 'de' }`. */
  collation?: mongo.CollationOptions;
}

export interface NestingOptions extends ToDepth, Collated {
  /** How to order siblings in this call. The default is the plugin's `order`. */
  order?: SortSpec;
  /** From the roots, or a node's children, downwards; the last holds for all deeper levels, but for its `skip`. At most two queries a level. */
  levels?: readonly Level[];
  /** Only the nodes that match, with their ancestors. One more query. */
  match?: Record<string, unknown>;
  /** A node that does not match is left out with its subtree. */
  filter?: Record<string, unknown>;
  /** The visible descendants of a node that is left out take its place. Not beside `levels` or `match`. */
  promote?: boolean;
  /** Options for each query of the call, which middleware can read. */
  options?: Record<string, unknown>;
  /** As in `Query#read`. */
  readPreference?: mongo.ReadPreferenceLike;
  /** The server's time limit for each query. */
  maxTimeMS?: number;
  /** As in `Query#select`. `_id` is always there, and so is `treeInfo.sortKey`, unless a lean read excludes `treeInfo`. */
  select?: string | readonly string[] | Record<string, unknown>;
  /** As in `Query#populate`. */
  populate?: string | object;
}

export interface SavingEach {
  /** Creates each node with `save()`, parents first, so that its hooks run. All or nothing only in a transaction. */
  saveEach?: boolean;
}

export interface CopyOptions<T, Names> extends InScope<T, Names>, Bounded, SavingEach {
  /** Edits each node's fields, or returns some to set. */
  transform?(fields: LeanNode<T, Names>): unknown;
  /** Leaves out, with its subtree, each descendant that does not match. */
  filter?: Record<string, unknown>;
}

export interface Deleting {
  /** With the `trash` option, false deletes for good. */
  trash?: boolean;
}

/** A target's `T` is the type of the id, or the fields of a node. */
type RefOf<T> = NodeRef<[T] extends [string | number | Types.ObjectId] ? { _id: T } : T>;

/** Where several nodes go. `index` is the first one's final index. */
export type BlockTarget<T = object> = Plain.BlockTarget<RefOf<T>> & InSession & Bounded;

/** A target as a request's body has it. The call checks that it names one place. */
export interface DropTarget<T = object> extends Plain.DropTarget<RefOf<T>> {}

/** Where a node goes. Without `parent`, an index or a sort applies among the siblings that the node has. */
export type MoveTarget<T = object> = Plain.MoveTarget<RefOf<T>> & InSession & Bounded;
