import type { mongo } from 'mongoose';
import type { Collection, Filter, Operators, Session } from './driver.js';
import type { Layout } from './layout.js';
import type { Row, Tree } from './place.js';
import type { Fields } from './values.js';

/** A row or a statement that was refused, with its place in the call. */
export interface RefusedWrite {
  readonly index: number;
  readonly op: Fields;
  readonly refusal: unknown;
}

/** Whether the driver decrypts what it reads, so that a copy of a node's own fields would hold them as plain text. */
export function decrypts({ client }: Store): boolean {
  return Boolean(client.options.autoEncryption);
}

/** What this process's latest appends left. */
export interface Appends {
  readonly tree: Tree;
  readonly stamp: number;
  /** By id, a node's place and the position and id of its last child. */
  readonly ends: Map<string, { row: Row; last: bigint | undefined; lastId: unknown }>;
}

/** What this process has learnt of a collection, to save commands. */
export interface Memory {
  /** The trees whose record it has found to be as new as their entries. One from a backup may be older. */
  readonly comparedTrees: Set<string>;
  appends?: Appends;
  /** Whether `canNest` has returned a promise, or has written. It may then look at the tree, which must be as stored. */
  canNestQueries?: boolean;
  /** When aborts last made a change fall back on the lease. */
  drivenToLeaseAt?: number;
  /** The collation that `$merge` needs on the nodes, once the server has refused one without it. */
  mergeCollation?: mongo.CollationOptions | undefined;
}

/** The driver's private members that the engine needs. `mongoose/internals/driver.ts` knows where they are. */
export interface DriverInternals {
  sessionId(session: Session): mongo.Binary;
  setSessionId(session: Session, id: mongo.Binary): void;
  /** The driver makes a new one of these for each of a session's transactions. */
  transactionOf(session: Session): {
    readonly isStarting: boolean;
    readonly options: { readConcern?: { level?: string } };
  };
  /** Hands `watch` the reply to each command that the cursor sends. */
  onFetch(cursor: mongo.AbstractCursor, watch: <T>(reply: Promise<T>) => Promise<T>): void;
}

/** An open collection of nodes, with everything that is known about it and its server. */
export interface Store {
  /** The driver that the application's Mongoose brought, so that the plugin needs no copy of its own. */
  readonly driver: typeof mongo;
  readonly internals: DriverInternals;
  readonly client: mongo.MongoClient;
  readonly namespace: string;
  readonly nodes: Collection<Row>;
  /** The companion collection, with a record per tree. */
  readonly records: Collection<Fields>;
  /** The collection of entries, with the `history` option. */
  readonly history: Collection<Fields> | undefined;
  /** A process without the option may still have to end a change that uses it. */
  readonly trash: Collection<Fields & { _id: mongo.Binary; node: Row }>;
  /** The `trash` option. */
  readonly usesTrash: boolean;
  /** Whether the application's code may write while a change has the lock. */
  hasCallbacks(): boolean;
  /** Throws if the collection can be read, but no change of it could be kept right. */
  assertChangeable(): void;
  /** Sends a command to the primary as it is. It saves the driver's work of building one, which shows in an append. */
  command<Reply>(command: Fields, session: Session | undefined): Promise<Reply>;
  /** Waits for the reply to a command that the session sends by itself, such as a commit. */
  awaitReply<Reply>(reply: Promise<Reply>, session: Session): Promise<Reply>;
  /** The driver's error for an `insertMany` that has stored nothing. */
  bulkWriteError(failure: RefusedWrite): Error;
  readonly layout: Layout;
  /** The schema's collation. The indexes have it, so a query must name it to use them. */
  readonly collation: { collation?: mongo.CollationOptions };
  readonly topology: 'standalone' | 'replica set' | 'sharded cluster';
  /** The plugin's option. */
  readonly transactions: boolean | 'always';
  /** Whether the plugin starts transactions of its own. */
  readonly usesTransactions: boolean;
  /** The update that marks a node as edited now, if the schema keeps an update time or checks versions. */
  touch(): Operators | undefined;
  /** Whether the shard key holds a scope field, as far as this user may know. */
  isShardedByScope(): Promise<boolean>;
  /** The collection's, if it refuses writes. It is asked for each time, as one can be set at any moment. */
  validator(): Promise<{ filter: Filter; sparesInvalidRows: boolean } | undefined>;
  readonly maxDepth: number;
  /** Whether new positions leave room between siblings. */
  readonly gaps: boolean;
  readonly lockTimeoutMs: number;
  /** The keys of trees that were built when this process last looked. */
  readonly builtTrees: Set<string>;
  readonly memory: Memory;
}
