import type { KeyTerm, TreeKeys } from '../keys/stored.js';
import type { StoredTerm } from '../keys/terms.js';
import type { RebuildProgress, RebuildResult } from '../repair/rebuild.js';
import type { VerifyResult } from '../repair/verify.js';
import type { TreeDocument } from './model.js';
import type { ListQuery } from './queries.js';
import type {
  Arrangement,
  ByName,
  CreateByName,
  FieldNames,
  IdOf,
  InScope,
  InSession,
  LeanNode,
  Nested,
  NestedInput,
  NestingOptions,
  NodeRef,
  SortSpec,
  ToDepth,
  WithSelf,
} from './shapes.js';

interface UnderParent<T> extends InScope<T> {
  /** The node to work under. The default is root level. */
  parent?: NodeRef<T> | null;
}

interface RebuildOptions<T> extends InScope<T> {
  /** How to order siblings. The default keeps the order that survives, and otherwise goes by `_id`. */
  order?: SortSpec;
  /** Counts what would change, and writes nothing. */
  dryRun?: boolean;
  /** With `'fail'`, the default, an orphan or a cycle is reported and nothing is written. */
  orphans?: 'fail' | 'makeRoots';
  /** Called after every thousand nodes, while the lock is held. */
  onProgress?(progress: RebuildProgress): unknown;
}

/**
 * What a model offers. Any call may throw `TREE_INVALID_OPTION`, also for a missing `scope`, and all but the last four
 * `TREE_NOT_BUILT`. Any write may throw `TREE_BUSY`.
 */
export interface TreeStatics<T, Methods, Names extends FieldNames> {
  /** The roots in order. One query. */
  getRoots(options?: InScope<T>): ListQuery<T, Methods, Names>;
  /** The nodes without children, in display order. One query. */
  getLeaves(options?: InScope<T> & ToDepth): ListQuery<T, Methods, Names>;
  /** The descendants of any of these nodes, each once, in display order. One query, and a look-up if their scope is unknown. */
  getDescendantsOf(
    nodes: NodeRef<T> | readonly NodeRef<T>[],
    options?: InScope<T> & WithSelf & ToDepth,
  ): ListQuery<T, Methods, Names>;
  /** The deepest node that is, or is above, each of these, or null. Throws `TREE_NODE_NOT_FOUND`. Two queries. */
  getCommonAncestor(nodes: readonly NodeRef<T>[], options?: InSession): Promise<TreeDocument<T, Methods, Names> | null>;
  /** The roots as plain objects with nested children. One query. */
  getTree(options: InScope<T> & NestingOptions & { lean: true }): Promise<Nested<LeanNode<T, Names>, Names>[]>;
  /** The roots with nested children. One query. */
  getTree(
    options?: InScope<T> & NestingOptions & { lean?: false },
  ): Promise<Nested<TreeDocument<T, Methods, Names>, Names>[]>;
  /** The node that these names lead to, or null. One query per name. */
  findByPath(
    names: readonly (string | number)[],
    options?: InScope<T> & ByName,
  ): Promise<TreeDocument<T, Methods, Names> | null>;
  /** As `findByPath`, creating what is missing, once however many callers race. One change per new node. */
  findOrCreateByPath(
    names: readonly (string | number)[],
    options?: InScope<T> & CreateByName<T, Names>,
  ): Promise<TreeDocument<T, Methods, Names>>;
  /** Stores the roots in this order. One change, which rekeys the subtrees of those that must move. */
  sortRoots(sort: SortSpec, options?: InScope<T>): Promise<void>;
  /**
   * Appends nested nodes, validated, all or nothing. Throws a validation error, `TREE_NODE_NOT_FOUND`, `TREE_CYCLE`,
   * `TREE_SCOPE_MISMATCH`, `TREE_RULE` or `TREE_LIMIT`. One change, written in batches.
   */
  importTree(
    nodes: NestedInput<T, Names> | readonly NestedInput<T, Names>[],
    options?: UnderParent<T>,
  ): Promise<{ insertedCount: number }>;
  /**
   * Gives all nodes under `parent` this shape at once. Throws as `importTree` does, and `TREE_INVALID_OPTION` for a
   * node that is repeated or left out. One change, which reads them all and writes those that move.
   */
  arrangeTree(nodes: readonly Arrangement<T, Names>[], options?: UnderParent<T>): Promise<void>;
  /** Checks every tree, or those of `scope`. Streams the nodes, takes no lock and writes nothing. */
  verifyTree(options?: InScope<T>): Promise<VerifyResult<IdOf<T>>>;
  /**
   * Recomputes `treeInfo` from the parent ids and closes gaps, in every tree or those of `scope`. Throws `TREE_LIMIT`.
   * Reads each tree twice under its lock, and writes what differs.
   */
  rebuildTree(options?: RebuildOptions<T>): Promise<RebuildResult<IdOf<T>>>;
  /** The position among its siblings that a key stands for, from 1. Throws `TREE_INVALID_KEY`. No query. */
  positionFromNvDv(nv: KeyTerm, dv: KeyTerm): StoredTerm;
  /** The keys of a key's parent. Throws `TREE_INVALID_KEY`. No query. */
  ancestorTreeKeys(nv: KeyTerm, dv: KeyTerm): TreeKeys;
}
