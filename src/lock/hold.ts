import type { mongo } from 'mongoose';
import type { Session, Store } from '../store/store.js';
import type { Row } from '../store/values.js';
import type { Patience } from './waiting.js';

/** What a change intends, in enough detail for another process to complete or undo it. */
export interface Intent<Step = Row> {
  readonly stamp: number;
  readonly steps: readonly Step[];
}

export interface Interruption {
  /** Writes of the change may still be under way, and must be shut out. */
  readonly fence: boolean;
  /** The change was found impossible to complete, and may be partly undone already. */
  readonly isDoomed: boolean;
  /** Records that finding, before anything is undone. */
  doom(): Promise<void>;
}

/** How to deal with an interrupted change. The lock knows when; what the steps mean is not its business. */
export interface Recovery {
  /** Completes or undoes the change, and says whether it was completed. */
  settle(hold: Hold, intent: Intent, interruption: Interruption): Promise<boolean>;
  /** Takes back whatever arrived after a successor had undone the change. */
  undo(hold: Hold, intent: Intent): Promise<void>;
}

export interface LockRequest {
  readonly store: Store;
  readonly session: Session | undefined;
  readonly writeConcern: mongo.WriteConcernSettings | undefined;
  readonly patience: Patience;
  readonly recovery: Recovery;
}

/** The lock on some trees, held by a transaction or by a lease. */
export interface Hold {
  readonly store: Store;
  readonly keys: ReadonlySet<string>;
  readonly isTransaction: boolean;
  /** What every write under this hold passes to the driver. */
  readonly writeOptions: { session?: Session; writeConcern?: mongo.WriteConcernSettings };
  /** Work that waits for the commit, where the plugin owns the transaction. */
  readonly afterCommit?: (() => Promise<void>)[];
  /** The stamp of the change before this one. A transaction usually knows it. */
  readonly previousStamp?: number;
  /** A number above every stamp in these trees. */
  nextStamp(): Promise<number>;
  /** Says that a nested change has used a later stamp than the one in reserve. */
  forgetStamp(): void;
  /** Throws if the lock has been lost. */
  check(): Promise<void>;
  /** Runs `write` and then `finish`, all or nothing. */
  protect<T>(intent: Intent, write: () => Promise<T>, finish: () => Promise<void>): Promise<T>;
}

/** The change is larger than one transaction should hold. */
export class TooLarge extends Error {}

export const NODES_PER_TRANSACTION = 100_000;
/** Reached sooner only by very deep trees. Not far beyond it, the server takes minutes over a transaction. */
export const INDEX_BYTES_PER_TRANSACTION = 2 ** 27;
