/** A model and its statics. */

import type {
  AnyBulkWriteOperation,
  Model,
  MongooseBulkWriteOptions,
  MongooseBulkWriteResult,
  mongo,
  Query,
  QueryOptions,
  Types,
  UpdateQuery,
  UpdateWriteOpResult,
} from 'mongoose';
import type { OnDelete } from '../engine/plan/operations.js';
import type { RebuildProgress, RebuildResult } from '../engine/repair/rebuild.js';
import type { VerifyResult } from '../engine/repair/verify.js';
import type { Entry, HistoryPlace } from '../engine/store/entry.js';
import type { StoredTerm } from '../keys/keys.js';
import type { KeyTerm, TreeKeys } from '../keys/stored.js';
import type { ListQuery, TreeDocument } from './document.js';
import type { SortSpec } from './plain.js';
import type { Replaceable } from './replaceable.js';
import type {
  Arrangement,
  BlockTarget,
  Bounded,
  Collated,
  CreateByName,
  Deleting,
  DropTarget,
  Empty,
  FieldNames,
  FindByName,
  IdOf,
  InScope,
  Lean,
  LeanNode,
  ListPart,
  MoveTarget,
  Nested,
  NestedInput,
  NestingOptions,
  NodeRef,
  PlainNode,
  Populated,
  SavingEach,
  ToDepth,
  WithHidden,
  WithSelf,
} from './shapes.js';

export interface UnderParent<T, Names> extends InScope<T, Names>, Bounded {
  /** The node to work under. The default is root level. */
  parent?: NodeRef<T> | null;
}

export interface RebuildOptions<T = object, Names = Empty> extends InScope<T, Names>, Omit<Bounded, 'withHidden'> {
  /** How to order siblings. The default keeps the order that survives, and otherwise goes by `_id`. */
  order?: SortSpec;
  /** Counts what would change, and writes nothing. */
  dryRun?: boolean;
  /** With `'fail'`, the default, an orphan or a cycle is `TREE_NOT_BUILT`, and nothing is written. */
  orphans?: 'fail' | 'makeRoots';
  /** Called after every thousand nodes, while the lock is held. */
  onProgress?(progress: RebuildProgress): unknown;
}

export interface SyncOptions<T = object, Names = Empty> extends UnderParent<T, Names>, Deleting {
  /** The field, unique in the tree, by which nodes are matched. The default is `'_id'`. */
  key?: string;
  /** In place of `key`, the field by which a node is matched among its siblings. */
  pathField?: string;
  /** What becomes of stored nodes that the input lacks. The default is `'fail'`. */
  missing?: 'fail' | 'delete' | 'keep';
  /** Counts what would change, and writes nothing. */
  dryRun?: boolean;
  /** Adds `ids` to the result. The default is false. */
  details?: boolean;
  /** With a history, throws `TREE_CONFLICT` if the tree has an entry after this `seq`. 0 stands for no entry. */
  unchangedSince?: number;
}

type SyncInput<T, Names> = readonly NestedInput<T, Names>[];

/** The nodes that a sync changed. A dry run gives new nodes ids that a later run does not repeat, unless the input has them. */
export type SyncIds<Id = unknown> = {
  inserted: Id[];
  modified: Id[];
  moved: Id[];
  /** Nodes that kept their parent, and got another rank among the siblings that kept it too. */
  reordered: Id[];
  deleted: Id[];
};

export type SyncResult = {
  insertedCount: number;
  /** Nodes whose own fields changed. */
  modifiedCount: number;
  /** Nodes that got a new parent. */
  movedCount: number;
  deletedCount: number;
};

export type TotalsOptions<T = object, Names = Empty> = InScope<T, Names> &
  WithHidden & {
    /** Only documents that match are counted. */
    filter?: Record<string, unknown>;
    /** The numeric field to add up. Without it, every `sum` is 0. */
    sum?: string;
  } & (
    | {
        /** The model whose documents are counted, in place of the nodes. */
        from: { readonly modelName: string; aggregate: unknown };
        /** Its field that holds a node's id, or an array of them. */
        via: string;
      }
    | { from?: undefined; via?: undefined }
  );

type UpdateWithHidden<T, Names> = (
  filter: Record<string, unknown>,
  update: UpdateQuery<PlainNode<T, Names>>,
  options: QueryOptions & Required<WithHidden>,
) => Query<UpdateWriteOpResult, PlainNode<T, Names>>;

/** An inferred discriminator shares its base model's statics, but finds and creates nodes with fields of its own. */
type FieldsIn<Model, T, Names> = Names extends { inferredScope: string }
  ? Model extends { castObject(object: never): infer Fields }
    ? (string extends keyof Fields ? never : keyof Fields) extends keyof PlainNode<T, Names>
      ? T
      : T & Omit<Fields, keyof PlainNode<T, Names>>
    : T
  : T;

/**
 * What a model offers. Any call may throw `TREE_INVALID_OPTION`, also for a missing `scope`, and all but the last four
 * `TREE_NOT_BUILT`. Any write may throw `TREE_BUSY`.
 */
export interface TreeStatics<T, Methods, Names extends FieldNames, Helpers> {
  /** The roots in order. One query. */
  getRoots(options?: InScope<T, Names> & ListPart<T>): ListQuery<FieldsIn<this, T, Names>, Methods, Names, Helpers>;
  /** The nodes without children, in display order. One query. */
  getLeaves(options?: InScope<T, Names> & ToDepth): ListQuery<FieldsIn<this, T, Names>, Methods, Names, Helpers>;
  /** The descendants of any of these nodes, each once, in display order. One query, and a look-up unless it confirms where they were loaded. */
  getDescendantsOf(
    nodes: NodeRef<T> | readonly NodeRef<T>[],
    options?: InScope<T, Names> & WithSelf & ToDepth & ListPart<T>,
  ): ListQuery<FieldsIn<this, T, Names>, Methods, Names, Helpers>;
  /** The deepest node that is, or is above, each of these, or null. Throws `TREE_NODE_NOT_FOUND`. Two queries. */
  getCommonAncestor(
    nodes: readonly NodeRef<T>[],
    options?: InScope<T, Names> & WithHidden,
  ): Promise<TreeDocument<T, Methods, Names, Helpers> | null>;
  /** The roots as plain objects with nested children. One query. */
  getTree<Paths = Empty>(
    options: InScope<T, Names> & NestingOptions & Lean,
  ): Promise<Nested<Populated<LeanNode<FieldsIn<this, T, Names>, Names>, Paths>, Names>[]>;
  /** The roots with nested children. One query. `Paths` types what is populated. */
  getTree<Paths = Empty>(
    options?: InScope<T, Names> & NestingOptions & { lean?: false },
  ): Promise<Nested<Populated<TreeDocument<FieldsIn<this, T, Names>, Methods, Names, Helpers>, Paths>, Names>[]>;
  /** Either of those, where `lean` is known only at run time. */
  getTree<Paths = Empty>(
    options: InScope<T, Names> & NestingOptions & { lean?: boolean },
  ): Promise<
    (
      | Nested<Populated<LeanNode<FieldsIn<this, T, Names>, Names>, Paths>, Names>
      | Nested<Populated<TreeDocument<FieldsIn<this, T, Names>, Methods, Names, Helpers>, Paths>, Names>
    )[]
  >;
  /** The usual form once more, because `ReturnType` reads the last one. */
  getTree<Paths = Empty>(
    options?: InScope<T, Names> & NestingOptions & { lean?: false },
  ): Promise<Nested<Populated<TreeDocument<FieldsIn<this, T, Names>, Methods, Names, Helpers>, Paths>, Names>[]>;
  /** The node that these names lead to, or null. One query per name. */
  findByPath(
    names: readonly (string | number)[],
    options?: InScope<T, Names> & FindByName,
  ): Promise<TreeDocument<FieldsIn<this, T, Names>, Methods, Names, Helpers> | null>;
  /** As `findByPath`, creating what is missing, once however many callers race. One change per new node. */
  findOrCreateByPath(
    names: readonly (string | number)[],
    options?: InScope<T, Names> & Bounded & CreateByName<FieldsIn<this, T, Names>, Names>,
  ): Promise<TreeDocument<FieldsIn<this, T, Names>, Methods, Names, Helpers>>;
  /** Stores the roots in this order. One change, which rekeys the subtrees of those that must move. */
  sortRoots(sort: SortSpec, options?: InScope<T, Names> & Bounded & Collated): Promise<void>;
  /**
   * Appends nested nodes, validated, all or nothing. Throws a validation error, `TREE_NODE_NOT_FOUND`, `TREE_CYCLE`,
   * `TREE_SCOPE_MISMATCH`, `TREE_RULE` or `TREE_LIMIT`. One change, written in batches.
   */
  importTree(
    nodes: NestedInput<FieldsIn<this, T, Names>, Names> | readonly NestedInput<FieldsIn<this, T, Names>, Names>[],
    options?: UnderParent<T, Names> & SavingEach,
  ): Promise<{ insertedCount: number }>;
  /**
   * Gives all nodes under `parent` this shape at once. Throws as `importTree` does, and `TREE_INVALID_OPTION` for a
   * node that is repeated or left out. One change, which reads them all and writes those that move.
   */
  arrangeTree(
    nodes: readonly Arrangement<T, Names>[],
    options?: UnderParent<T, Names> & Pick<SyncOptions, 'unchangedSince'>,
  ): Promise<void>;
  /**
   * Moves the nodes as one block, in the order given, and counts those in the block. Throws as `moveTo` does. One
   * change, which rekeys their subtrees and any siblings in the way.
   */
  moveMany: Replaceable<
    [nodes: readonly NodeRef<T>[], target: BlockTarget<T> | DropTarget<T>, options?: InScope<T, Names> & Bounded],
    Promise<{ movedCount: number }>
  >;
  /**
   * Makes everything under `parent` look like the input. Throws as `importTree` does, and `TREE_INVALID_OPTION` for a
   * node that matches twice or is missing. One change, which reads them all and writes those that differ.
   */
  syncTree: Replaceable<
    [nodes: SyncInput<FieldsIn<this, T, Names>, Names>, options?: SyncOptions<T, Names>],
    Promise<SyncResult>,
    [nodes: SyncInput<FieldsIn<this, T, Names>, Names>, options: SyncOptions<T, Names> & { details: true }],
    Promise<SyncResult & { ids: SyncIds<IdOf<T>> }>
  >;
  /**
   * Counts and adds up each node's subtree, or the documents of `from` that point into it, in the order given. Throws
   * `TREE_NODE_NOT_FOUND`. At most three commands, however many nodes.
   */
  getSubtreeTotals: Replaceable<
    [nodes: NodeRef<T> | readonly NodeRef<T>[], options?: TotalsOptions<T, Names>],
    Promise<{ _id: IdOf<T>; count: number; sum: number }[]>
  >;
  /** The entries of a tree's history, newest first. One query, and a look-up for a `node` that is given by id. */
  getHistory: Replaceable<
    [
      options?: InScope<T, Names> &
        WithHidden & {
          /** Only the entries that list this node. */
          node?: NodeRef<T>;
          /** A MongoDB filter on the entries, which is not cast. */
          filter?: Record<string, unknown>;
          /** Only the entries before this `seq`. */
          before?: number;
          /** The default is 100. */
          limit?: number;
        },
    ],
    Promise<HistoryEntry<IdOf<T>>[]>
  >;
  /** The entries after that `seq`, or from now on, in order. It ends on `break`, on `signal` or with the connection. */
  watchHistory: Replaceable<
    [options?: Pick<InScope<T, Names>, 'scope'> & WithHidden & { after?: number; signal?: AbortSignal }],
    AsyncIterableIterator<HistoryEntry<IdOf<T>>>
  >;
  /**
   * Undoes an entry, or several, and returns the entry of that, or null if there was nothing to do. Throws
   * `TREE_CONFLICT`, `TREE_UNSUPPORTED_WRITE`, or as `moveTo` does. One change.
   */
  undoChange: Replaceable<
    [seq: number | readonly number[], options?: InScope<T, Names> & Bounded],
    Promise<HistoryEntry<IdOf<T>> | null>
  >;
  /** Runs `work`, and returns the entries that its calls on this model have committed, oldest first. No query. */
  collectChanges<Result>(work: () => Result): Promise<{ result: Awaited<Result>; entries: HistoryEntry<IdOf<T>>[] }>;
  /** The items of a tree's trash, newest first. One query. */
  getTrash: Replaceable<
    [
      options?: InScope<T, Names> &
        WithHidden & {
          /** Only the items whose top matches. */
          filter?: Record<string, unknown>;
          /** Only the items that are older than the one with this `cursor`. */
          before?: string;
          /** The default is 100. */
          limit?: number;
        },
    ],
    Promise<TrashItem<T, Names>[]>
  >;
  /**
   * Puts an item back, where it was or at the target, and returns its top. Throws `TREE_CONFLICT` if the old parent is
   * gone, or as `moveTo` does. One change, which holds the item in memory.
   */
  restoreFromTrash: Replaceable<
    [
      id: NodeRef<T>,
      target?: (MoveTarget<T> | DropTarget<T>) & InScope<T, Names> & Bounded,
      options?: InScope<T, Names> & Bounded,
    ],
    Promise<TreeDocument<T, Methods, Names, Helpers>>
  >;
  /** Removes items for good, and counts their nodes. It has the lock only while it claims them. */
  emptyTrash: Replaceable<
    [
      options?: InScope<T, Names> &
        Bounded & {
          /** Only the items with these tops. */
          ids?: readonly NodeRef<T>[];
          /** Only the items that were deleted before this time. */
          deletedBefore?: Date;
          /** Gets the nodes first, in batches. If it throws, the next call finishes them. */
          beforeRemove?(nodes: Omit<LeanNode<T, Names>, 'treeInfo'>[]): unknown;
        },
    ],
    Promise<{ deletedCount: number }>
  >;
  /** Mongoose's own, where `onDelete` overrides the plugin's option, as it does in every delete call. */
  bulkWrite<Fields extends mongo.Document = PlainNode<T, Names>>(
    writes: AnyBulkWriteOperation<Fields>[],
    options?: MongooseBulkWriteOptions & { onDelete?: OnDelete } & Deleting,
  ): Promise<MongooseBulkWriteResult>;
  /** Mongoose's own, whose options have no room for `withHidden`. */
  updateOne: UpdateWithHidden<T, Names>;
  /** The same for many nodes. */
  updateMany: UpdateWithHidden<T, Names>;
  /** Checks every tree, or those of `scope`. Streams the nodes, takes no lock and writes nothing. */
  verifyTree(options?: InScope<T, Names>): Promise<VerifyResult<IdOf<T>>>;
  /**
   * Recomputes `treeInfo` from the parent ids and closes gaps, or with `gaps` opens them, in every tree or those of `scope`. Throws `TREE_LIMIT`.
   * Reads each tree twice under its lock, and writes what differs.
   */
  rebuildTree(options?: RebuildOptions<T, Names>): Promise<RebuildResult<IdOf<T>>>;
  /** The position among its siblings that a key stands for, from 1. Throws `TREE_INVALID_KEY`. No query. */
  positionFromNvDv(nv: KeyTerm, dv: KeyTerm): StoredTerm;
  /** The keys of a key's parent. Throws `TREE_INVALID_KEY`. No query. */
  ancestorTreeKeys(nv: KeyTerm, dv: KeyTerm): TreeKeys;
}

/** A subtree in the trash. */
export interface TrashItem<T = object, Names = Empty> {
  /** Its top, with the `treeInfo` that it had. */
  node: LeanNode<T, Names>;
  from: HistoryPlace<IdOf<T>>;
  /** The number of its nodes. */
  size: number;
  deletedAt: Date;
  /** For the option `before`. */
  cursor: string;
}

/** What one call did to one tree. */
export interface HistoryEntry<Id = Types.ObjectId, Meta = Record<string, unknown>> extends Entry<Id, Meta> {}

/** A model whose schema has the plugin, with the parameters of {@link TreeDocument}. Add statics with `&`. */
export type TreeModel<T, Methods = Empty, Names extends FieldNames = Empty, Helpers = Empty> = Model<
  PlainNode<T, Names>,
  Helpers,
  Methods,
  Empty,
  TreeDocument<T, Methods, Names, Helpers>
> &
  TreeStatics<T, Methods, Names, Helpers>;
