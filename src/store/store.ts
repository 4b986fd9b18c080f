import type { mongo } from 'mongoose';
import type { Collection, Filter, Operators, Session } from './driver.js';
import type { Layout } from './layout.js';
import type { Row } from './place.js';
import type { State } from './state.js';
import type { Fields } from './values.js';

/** A row or a statement that was refused, with its place in the call. */
export interface WriteFailure {
  readonly index: number;
  readonly op: Fields;
  readonly refusal: unknown;
}

/** Whether the driver decrypts what it reads, so that a copy of a node's own fields would hold them as plain text. */
export function decrypts({ client }: Store): boolean {
  return Boolean(client.options.autoEncryption);
}

/** An open collection of nodes, with everything that is known about it and its server. */
export interface Store {
  /** The driver that the application's Mongoose brought, so that the plugin needs no copy of its own. */
  readonly driver: typeof mongo;
  readonly client: mongo.MongoClient;
  readonly namespace: string;
  readonly nodes: Collection<Row>;
  /** The companion collection, with a record per tree. */
  readonly records: Collection<Fields>;
  /** The collection of entries, with the `history` option. */
  readonly history: Collection<Fields> | undefined;
  /** Whether the application's code may write while a change has the lock. */
  hasCallbacks(): boolean;
  /** Throws if the collection can be read, but no change of it could be kept right. */
  assertChangeable(): void;
  /** Sends a command to the primary as it is. It saves the driver's work of building one, which shows in an append. */
  command<Reply>(command: Fields, session: Session | undefined): Promise<Reply>;
  /** Waits for the reply to a command that the session sends by itself, such as a commit. */
  awaitReply<Reply>(reply: Promise<Reply>, session: Session): Promise<Reply>;
  /** The driver's error for an `insertMany` that has stored nothing. */
  bulkWriteError(failure: WriteFailure): Error;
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
  readonly state: State;
}
