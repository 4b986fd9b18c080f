import type { mongo } from 'mongoose';
import type { Hiding, Move } from '../plan/operations.js';
import type { StoredEntry } from '../plan/steps.js';
import type { Limits, Operators, Session, WriteCounts } from '../store/driver.js';
import type { Row, Tree } from '../store/place.js';
import type { Store } from '../store/store.js';
import type { OwnResult } from '../write/own-writes.js';

/** The application's callbacks and delete hooks, adapted to take rows. */
export interface Rules {
  /** Runs code in the async context of the call, as a batch runs in that of its first caller. */
  readonly inContext?: <Result>(code: () => Result) => Result;
  canNest?(parent: Row | null, child: Row, session: Session | undefined): boolean | Promise<boolean>;
  beforeMove?(move: Move, session: Session | undefined): Promise<void>;
  afterMove?(move: Move): Promise<void>;
  /** Gets the nodes that a cascade removes, deepest first. `beforeRemove` may be told of a node more than once. */
  beforeRemove?(rows: readonly Row[], forGood: boolean | undefined): Promise<void>;
  /** Gets the removed nodes at once, and returns the function that runs their post hooks. */
  afterRemove?(rows: readonly Row[]): () => Promise<void>;
}

/** How a call learns which nodes are hidden from it. */
export interface Visibility {
  /** By `valueKey` of the id, the nodes that the call gave as loaded documents, or has inserted. */
  readonly trusted: Set<string>;
  /** Asks the model's middleware, once. `trees` tells where the call works, should the middleware insist on that. */
  take(trees: () => Promise<readonly Tree[]>): Promise<Hiding | null>;
}

/** One call, as it goes from the document or the model to the queue. */
export interface Context {
  readonly store: Store;
  readonly rules: Rules;
  readonly session: Session | undefined;
  readonly limits: Limits;
  /** Undefined if no node can be hidden from the call. */
  readonly visibility?: Visibility;
  readonly writeConcern?: mongo.WriteConcernSettings;
  /** What the history's `meta()` returned for this call. */
  readonly meta?: unknown;
  /** Is told of each of the call's entries once it is stored, which may be in a transaction of this session. */
  readonly collect?: (entry: StoredEntry, session: Session | undefined) => void;
  /** Collects what is due once the call's documents are up to date and the lock is released. */
  readonly followUps: (() => Promise<void>)[];
}

/** An operation that was carried out. */
export interface Done extends OwnResult {
  readonly counts: WriteCounts;
  /** The rows that it inserted, matched or read, in their places as they are now. */
  readonly rows: readonly Row[];
  /** The first row's parent as it is now, if that was read. */
  readonly parent?: Row;
  readonly moves: readonly Move[];
  readonly movedCount?: number;
  /** By `valueKey` of the id, what was written to nodes whose edit the operation only implied. */
  readonly implied?: ReadonlyMap<string, Operators>;
  /** The stamp of its change. */
  readonly stamp: number;
  /** What its call has added to the history, unless an earlier operation's outcome has that. */
  readonly entries: readonly StoredEntry[];
  /** All that a cascade removed, if there are hooks for it. */
  readonly removed?: readonly Row[];
}

/** An operation of which nothing was written. The refusal is the plugin's, the server's or the application's. */
export interface Refused {
  readonly refusal: unknown;
  /** Whether a callback or a hook of the application's threw the refusal. */
  readonly isVeto?: boolean;
}

export type Outcome = Done | Refused;
