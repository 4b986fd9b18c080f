import type { mongo } from 'mongoose';
import { TreeError } from '../errors.js';
import type { Session, WriteOptions } from '../store/driver.js';
import type { Tree } from '../store/place.js';
import type { Store } from '../store/store.js';
import type { Deadline } from './deadline.js';
import type { TreeRecord } from './record.js';

export interface LockRequest {
  /** Called after each claim of a lease, with the key of the tree that another writer holds, if any. */
  readonly onBlocked?: (key: string | undefined) => void;
  readonly store: Store;
  readonly trees: readonly Tree[];
  readonly session: Session | undefined;
  readonly writeConcern?: mongo.WriteConcernSettings;
  readonly deadline: Deadline;
}

/** The right to change some trees. */
export interface Lock {
  readonly kind: 'own transaction' | 'joined transaction' | 'lease';
  /** What a plan may count on. */
  readonly can: {
    /** Whether the server takes back what was written. Otherwise the plugin must. */
    readonly abort: boolean;
    /** Whether the change can be tried again after the server has refused it. */
    readonly retry: boolean;
  };
  /** How many writes to nodes have been made under it. */
  nodesWritten: number;
  readonly store: Store;
  readonly trees: readonly Tree[];
  readonly session: Session | undefined;
  /** What every write under this lock passes to the driver. */
  readonly writeOptions: WriteOptions;
  /** Work that waits for the commit, where the plugin owns the transaction. */
  readonly afterCommit?: (() => Promise<void>)[];
  /** The trees' records as they were claimed. */
  readonly records: readonly TreeRecord[];
  /** The stamp of the change before this one, where that is known. */
  readonly previousStamp?: number;
  /** A stamp above those of all earlier changes of these trees, and above the one given, which a node has. */
  nextStamp(above: number): Promise<number>;
  /** Says that a nested change has used a later stamp than the one in reserve. */
  forgetStamp(): void;
  /** Throws a conflict if the lock has been lost. */
  check(): Promise<void>;
  /** Runs the application's code, however long it takes, while showing other writers that this one is alive. */
  keepAlive<T>(code: () => Promise<T>): Promise<T>;
  /**
   * Commits a transaction of the plugin's own, which is aborted otherwise, and adds what has waited for that to `due`.
   * Under any other lock there is nothing left to do.
   */
  commit(due: (() => Promise<void>)[]): Promise<void>;
}

/** How long faults are retried: enough for an election, and apart from `lockTimeoutMs`, which is about other writers. */
export const RETRY_FAULTS_MS = 60_000;

export const NODES_PER_TRANSACTION = 100_000;

export function tooLargeForTransaction(): TreeError {
  return new TreeError(
    'TREE_LIMIT',
    `This change is too large for a transaction, which holds ${NODES_PER_TRANSACTION} nodes, or fewer that are very deep. Make it in parts, or where it may use the lease: outside your transaction, and without transactions: 'always'.`,
  );
}
