import type { ClientSession } from 'mongoose';
import type { OnDelete, Spot } from '../engine/plan/operations.js';
import type { TreeDocument } from './document.js';
import type { SortSpec } from './plain.js';
import type { IdOf } from './shapes.js';

export interface MoveEvent<T = object, Node = TreeDocument<T>> {
  /** The node as it is stored, with the edits that are being saved. In `afterMove` it shows its new place. */
  node: Node;
  /** Null for an insert. */
  from: Spot<IdOf<T>> | null;
  /** Null for a delete. */
  to: Spot<IdOf<T>> | null;
  /** The children to which a delete or a merge gave a new parent. Otherwise it is empty. */
  reparented: IdOf<T>[];
  /** For a merge, the target. Other events lack it. */
  mergedInto?: IdOf<T>;
  /** The session for reads and writes that belong to this change, if it has one. */
  session: ClientSession | undefined;
}

export interface TreeOptions<T = object, Node = TreeDocument<T>> {
  /** The name of the stored parent id. The default is `'parentId'`. A field that the schema declares is reused. */
  parentField?: string;
  /** The name of the nested array, and of an ordered virtual for `populate`. The default is `'children'`. */
  childrenField?: string;
  /** The field or fields that split the collection into independent trees. */
  scope?: string | readonly string[];
  /** How reads order siblings, such as `'name'`. The default is key order. */
  order?: SortSpec;
  /** What becomes of a deleted node's children. The default is `'cascade'`. */
  onDelete?: OnDelete;
  /**
   * Whether document `deleteOne` middleware runs for each node that a cascade removes. By default it does
   * for a document's delete that is for good, and not for a query's.
   */
  deleteHooks?: boolean;
  /** Which nodes may go under which; `parent` is null at root level. Runs under the lock, and may run again. */
  canNest?(parent: Node | null, child: Node): boolean | Promise<boolean>;
  /** Runs under the lock before a named node is placed or removed, and may run again. A throw vetoes the change. */
  beforeMove?(event: MoveEvent<T, Node>): unknown;
  /** Runs once, after the plugin's commit. A throw undoes nothing. */
  afterMove?(event: MoveEvent<T, Node>): unknown;
  /** Leaves room between siblings, so that a drag rewrites only what was dragged. The default is false. */
  gaps?: boolean;
  /** Deletes move their nodes to a trash, for `getTrash`, `restoreFromTrash` and `emptyTrash`. The default is false. */
  trash?: boolean;
  /** Records each change of a tree's shape, for `getHistory`, `watchHistory` and `undoChange`. The default is false. */
  history?:
    | boolean
    | {
        /** An update of one of these fields is a change too, whose entry lists the node as `edited`. */
        fields?: readonly string[];
        /** Called once in each caller's async context. Its entry holds what this returns. */
        meta?(): unknown;
        /** The server removes entries of this age. The default is to keep them. */
        expireAfterSeconds?: number;
      };
  /** The number of levels allowed, up to 1,000. The default is 256. */
  maxDepth?: number;
  /** The longest wait for another writer of the same tree. The default is 30,000. */
  lockTimeoutMs?: number;
  /**
   * With false the plugin starts no transaction of its own, and takes the lease on every server. With `'always'` it never
   * falls back on the lease. The default is true.
   */
  transactions?: boolean | 'always';
}
