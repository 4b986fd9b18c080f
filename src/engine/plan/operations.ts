/** What callers ask for, and what the plan makes of it. Both are plain data. */

import type { EXACT_TYPES, Filter, Operators, WriteOptions } from '../store/driver.js';
import type { Row, Tree } from '../store/place.js';
import type { Reader } from '../store/reader.js';
import type { TrashHead } from '../store/trash.js';
import type { Sort } from '../store/values.js';
import type { DraftNode, Unnamed } from './draft-node.js';
import type { Edit } from './edit.js';
import type { Remove, StoredEntry } from './steps.js';

export type OnDelete = 'cascade' | 'reparent' | 'makeRoots' | 'restrict';

/** Where a node goes. An undefined `parentId` means the parent that it has; for a key, that no parent was set. */
export type Target =
  | { kind: 'key'; positions: readonly bigint[]; parentId: unknown }
  | { kind: 'index'; index: number; parentId: unknown }
  | { kind: 'sorted'; sort: Sort; parentId: unknown }
  /** `under` is the parent that the neighbour must still have, if the caller named one. */
  | { kind: 'before' | 'after'; id: unknown; under?: unknown }
  | { kind: 'up' | 'down' };

/** Inserts rows, in any order, all or nothing. */
export interface InsertOperation {
  readonly kind: 'insert';
  readonly rows: readonly Row[];
  readonly options: WriteOptions;
  /** Where the first row goes, if not last under its parent. All other rows must then be its descendants. */
  readonly target?: Target;
  /** A node that matches this filter makes the insert needless, and it is refused with `AlreadyThere`. */
  readonly unless?: Filter;
  /** A row's place in the caller's input. */
  readonly describe?: (index: number) => string;
  /** Whether the caller named only the first row, and no parent but the target's, as with a copy. */
  readonly namesOnlyFirst?: boolean;
  /** Whether the caller needs only the first row back. */
  readonly returnsOnlyFirst?: boolean;
  /** Tree calls need a built tree. Plain inserts store the parent id alone in one that is not. */
  readonly needsBuiltTree?: boolean;
}

interface Matching {
  readonly filter: Filter;
  readonly options: WriteOptions;
  /** Where the node was when its document was loaded. */
  readonly likelyTree?: Tree;
  /** Whether it had no children then. */
  readonly isLikelyLeaf?: boolean;
}

export interface UpdateOperation extends Matching {
  readonly kind: 'update';
  readonly method: 'updateOne' | 'updateMany' | 'replaceOne' | 'findOneAndUpdate' | 'findOneAndReplace';
  readonly edit: Edit;
  readonly target?: Target;
  /** For an upsert, the new node as far as it can be told in advance, which is enough to place it. */
  readonly newRow?: Row;
  /** Whether the plugin has made up that node's `_id`. */
  readonly hasNewId?: boolean;
  /** The bulk write that it is part of, which reports only the sums of its counts. */
  readonly bulk?: object;
  /** The document whose save may move it. If it is gone, that is an error and not a count of 0. */
  readonly documentId?: unknown;
  /** The edit serves only the move, and is dropped if the node is already there. */
  readonly isOnlyAMove?: boolean;
}

export interface DeleteOperation extends Matching {
  readonly kind: 'delete';
  readonly method: 'deleteOne' | 'deleteMany' | 'findOneAndDelete';
  readonly onDelete: OnDelete;
  /** With `makeRoots`, where the children go instead. That is a merge. */
  readonly target?: Target;
  /** Middleware runs for each node that it removes. */
  readonly hasHooks?: boolean;
  /** For `deleteDescendants`, whose filter is not the caller's, the node that stays. */
  readonly below?: unknown;
}

/** Moves stored nodes as one block, in this order. */
export interface MoveOperation {
  readonly kind: 'move';
  readonly ids: readonly unknown[];
  readonly target: Target;
  readonly likelyTree: Tree;
}

/** Where a node was before an entry of the history, and the parent that the entry gave it, unless it deleted the node. */
export interface Return {
  readonly id: unknown;
  readonly parentId: unknown;
  readonly afterId: unknown;
  readonly givenParentId: unknown;
}

/** What it takes to undo one entry. */
export interface Reversal {
  readonly seq: number;
  readonly returns: readonly Return[];
  readonly inserted: readonly Pick<Return, 'id' | 'givenParentId'>[];
}

/** The same in the light of later entries, with the neighbours that now stand for the old ones. */
export interface Since extends Reversal {
  readonly isUndone: boolean;
  /** A node of the entry that a later move, which still stands, has placed. */
  readonly movedId: unknown;
}

/** Undoes entries, newest first. */
export interface UndoOperation {
  readonly kind: 'undo';
  /** As the caller gave them. */
  readonly seqs: number | readonly number[];
  readonly reversals: readonly Reversal[];
  /** Reads the history under the lock. */
  since(reader: Reader): Promise<Since[]>;
  readonly likelyTree: Tree;
}

/** Puts the newest item with this top back from the trash: where it was, unless there is a target. */
export interface RestoreOperation {
  readonly kind: 'restore';
  readonly id: unknown;
  readonly target?: Target;
  readonly likelyTree: Tree;
}

/** Deletes whole trees, without a look at their nodes. */
export interface ClearOperation {
  readonly kind: 'clear';
  readonly trees: readonly Tree[];
}

/** Works under a stored node, or with a null `parentId` under the top of `likelyTree`. */
export interface Anchor {
  readonly parentId: unknown;
  readonly likelyTree?: Tree;
  /** The `seq` that must be the last in the tree's history. */
  readonly unchangedSince?: number;
}

export interface SortOperation extends Anchor {
  readonly kind: 'sort';
  readonly sort: Sort;
  readonly collation?: WriteOptions['collation'];
}

/** A node as it is to be. `parent` is the index of its parent's entry, and a new node has no `treeInfo` yet. */
export interface Entry {
  readonly row: Row;
  readonly parent: number | undefined;
  /** For a stored node, the update of its own fields, and the row as that leaves it. */
  readonly edit?: { readonly update: Operators; readonly row: Row };
}

/** All that is to be under the anchor, parents first and siblings in order. Other stored nodes are deleted. */
export interface Arrangement {
  readonly entries: readonly Entry[];
  describe(index: number): string;
}

/** Reshapes all that is under the anchor. */
export interface ArrangeOperation extends Anchor {
  readonly kind: 'arrange';
  readonly needsWholeRows: boolean;
  /** The descendants as the change with this stamp saw them. They are read again only if another has come between. */
  readonly known?: { readonly stamp: number; readonly rows: readonly Row[] };
  /** Is shown the anchor's descendants in tree order, under the lock. Returns nothing if they are right already. */
  arrange(rows: readonly Row[]): Promise<Arrangement | undefined>;
}

/** Reads a subtree as it is at one moment. */
export interface ReadOperation extends Anchor {
  readonly kind: 'read';
  /** How numbers are read, if not as plain ones. */
  readonly types?: typeof EXACT_TYPES;
}

export type MatchOperation = UpdateOperation | DeleteOperation;
/** Tells which nodes are hidden from one call. */
export interface Hiding {
  /** What the model's `find` adds to a filter for this caller, cast. A node that fails them is hidden. */
  readonly conditions: Filter;
  /** Stands for the conditions, so that calls with the same ones share a query. */
  readonly key: string;
  /** By `valueKey` of the id, the nodes that the call gave as loaded documents, or has inserted. */
  readonly trusted: ReadonlySet<string>;
}

export type Operation = (
  | InsertOperation
  | MatchOperation
  | MoveOperation
  | UndoOperation
  | RestoreOperation
  | ClearOperation
  | SortOperation
  | ArrangeOperation
  | ReadOperation
) & {
  /** Set ahead of the lock, on an operation that hidden nodes could affect. Null says that none are hidden. */
  hiding?: Hiding | null;
  /** The nodes that it removes bypass the trash. */
  readonly forGood?: boolean;
};

export function matchesMany({ method }: MatchOperation): boolean {
  return method === 'updateMany' || method === 'deleteMany';
}

export class AlreadyThere extends Error {
  constructor(readonly id: unknown) {
    super('A node of this name was created at the same moment, and is used instead.');
  }
}

export interface Spot<Id = unknown> {
  /** The parent's id, or null at root level. */
  parentId: Id | null;
  /** The number of siblings before the node. */
  index: number;
}

/** A node that the caller named is placed or removed. */
export interface Move {
  readonly row: Row;
  readonly node?: DraftNode;
  readonly from: Spot | null;
  readonly to: Spot | null;
  /** The ids of a removed node's children that got another parent. */
  readonly reparented?: readonly unknown[];
  /** For a merge, the id of the node that took those children. */
  readonly mergedInto?: unknown;
}

/** A place in an entry of the history. The sibling just before it is the first of `ahead` that turns out to exist. */
export interface Seat {
  readonly parentId: unknown;
  readonly ahead: readonly ({ readonly id: unknown } | Unnamed)[];
}

export interface TracedMove {
  readonly id: unknown;
  readonly from: Seat | null;
  readonly to: Seat | null;
}

/** What one operation did to one tree, for its entry of the history. */
export interface Traced {
  /** Null stands for those that cannot be listed. */
  moves: TracedMove[] | null;
  readonly edited: unknown[];
  changesScope?: true;
}

/** A subtree that goes to the trash. */
export interface Item extends TracedMove {
  readonly tree: Tree;
  /** Its nodes in tree order, if they are not in the tree. */
  readonly rows?: readonly Row[];
}

/** A node gets a new parent, which is null at root level. */
export interface Nesting {
  readonly parent: Row | null;
  readonly child: Row;
}

/** The caller's own write to one row. A row of a tree that is not built has no node. */
export type OwnWrite = (
  | { readonly kind: 'insert' | 'delete'; readonly row: Row; readonly node?: DraftNode }
  | { readonly kind: 'move'; readonly row: Row; readonly node: DraftNode; readonly changesTree?: boolean }
  | { readonly kind: 'edit'; readonly row: Row; readonly node?: DraftNode; readonly parentId: unknown }
  | { readonly kind: 'edit all'; readonly rows: readonly Row[]; readonly parentId: unknown }
  | { readonly kind: 'match nothing' }
) & {
  /** For a write that the operation only implies, what to send it as. It adds nothing to the caller's counts. */
  readonly as?: InsertOperation | MatchOperation;
};

/** What one operation comes to. Where its nodes end up is in the draft. */
export interface Effect {
  readonly operation: Operation;
  refusal?: Error;
  readonly writes: OwnWrite[];
  readonly removals: Remove[];
  /** These two are worked out only if the application listens. */
  readonly nestings: Nesting[];
  readonly moves: Move[];
  /** With a history, by the key of a tree. */
  trace?: ReadonlyMap<string, Traced>;
  readonly entries: StoredEntry[];
  /** The `seq` of each entry that it undoes. */
  undoes?: number | number[];
  /** What it puts into the trash, oldest first, and what it takes out. */
  trashed?: Item[];
  restored?: readonly TrashHead[];
  /** The rows that were matched, or read. */
  rows: readonly Row[];
  /** The rows that an arrangement deletes, deepest first. */
  dropped?: readonly Row[];
  /** The size of a block that is moved. */
  movedCount?: number;
  /** How many nodes the removals count for. */
  deletedCount: number;
  /** It depends on, or changes, more than the plan can follow for other operations. */
  needsOwnBatch: boolean;
}
