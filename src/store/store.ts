import type { mongo } from 'mongoose';
import type { Collection, Filter, Operators, Session } from './driver.js';
import type { Layout } from './layout.js';
import type { Row } from './place.js';
import type { Fields } from './values.js';

/** An open collection of nodes, with everything that is known about it and its server. */
export interface Store {
  /** The driver that the application's Mongoose brought, so that the plugin needs no copy of its own. */
  readonly driver: typeof mongo;
  readonly client: mongo.MongoClient;
  readonly namespace: string;
  readonly nodes: Collection<Row>;
  /** The companion collection, with a record per tree. */
  readonly records: Collection<Fields>;
  /** Sends a command to the primary as it is. It saves the driver's work of building one, which shows in an append. */
  command<Reply>(command: Fields, session: Session | undefined): Promise<Reply>;
  readonly layout: Layout;
  /** The schema's collation. The indexes have it, so a query must name it to use them. */
  readonly collation: { collation?: mongo.CollationOptions };
  readonly topology: 'standalone' | 'replica set' | 'sharded cluster';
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
}
