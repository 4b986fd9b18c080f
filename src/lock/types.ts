import type { mongo } from 'mongoose';
import { TreeError } from '../errors.js';
import type { Session, WriteOptions } from '../store/driver.js';
import type { Tree } from '../store/place.js';
import type { Store } from '../store/store.js';
import type { Deadline } from './deadline.js';

/** What a change intends, in enough detail for another process to complete or undo it. */
export interface Intent<Step = object> {
  readonly stamp: number;
  readonly steps: readonly Step[];
  /** The format that a release must know to finish it, where that is above the usual one. */
  readonly format?: number;
  /** The caller's `bypassDocumentValidation`, which holds for the steps too. */
  readonly bypassesValidation?: boolean;
}

export interface Interruption {
  /** Writes of the change may still be under way, and must be shut out. */
  readonly mayBeWriting: boolean;
  /** The change is to be undone, and may be partly undone already. */
  readonly isCancelled: boolean;
  /** Records that decision, before anything is undone. */
  cancel(): Promise<void>;
}

/** Completes or undoes an interrupted change, and says whether it was completed. The lock knows only when. */
export type Recovery = (lock: Lock, intent: Intent, interruption: Interruption) => Promise<boolean>;

export interface LockRequest {
  /** Is told after each claim of a lease which tree is in the way, if any. */
  readonly onBlocked?: (key: string | undefined) => void;
  readonly store: Store;
  readonly trees: readonly Tree[];
  readonly session: Session | undefined;
  readonly writeConcern?: mongo.WriteConcernSettings;
  readonly deadline: Deadline;
  readonly recovery: Recovery;
}

/** The right to change some trees. */
export interface Lock {
  readonly kind: 'own transaction' | 'joined transaction' | 'lease';
  readonly store: Store;
  readonly trees: readonly Tree[];
  readonly session: Session | undefined;
  /** What every write under this lock passes to the driver. */
  readonly writeOptions: WriteOptions;
  /** Work that waits for the commit, where the plugin owns the transaction. */
  readonly afterCommit?: (() => Promise<void>)[];
  /** The stamp of the change before this one, where that is known. */
  readonly previousStamp?: number;
  /** A number above every stamp in these trees. */
  nextStamp(): Promise<number>;
  /** Says that a nested change has used a later stamp than the one in reserve. */
  forgetStamp(): void;
  /** Throws a `Conflict` if the lock has been lost. */
  check(): Promise<void>;
  /** Runs the application's code, however long it takes, without being taken for dead. */
  keepAlive<T>(code: () => Promise<T>): Promise<T>;
  /** Runs `write` and then `finish`, all or nothing. A single statement needs no intent. */
  protect(intent: Intent | undefined, write: () => Promise<void>, finish?: () => Promise<void>): Promise<void>;
  /** Runs `write`. Should it be cut off, each tree's next writer takes up that tree's intent. */
  protectEach(intentOf: (tree: Tree) => Intent, write: () => Promise<void>): Promise<void>;
  /**
   * Commits a transaction of the plugin's own, which is aborted otherwise, and adds what has waited for that to `due`.
   * Under any other lock there is nothing left to do.
   */
  commit(due: (() => Promise<void>)[]): Promise<void>;
}

/** Another writer got in the way. Nothing of the attempt remains, so it can start again. */
export class Conflict extends Error {
  override message = 'Another writer got in the way, so the change starts again.';
}

export const NODES_PER_TRANSACTION = 100_000;

export function tooLargeForTransaction(): TreeError {
  return new TreeError(
    'TREE_LIMIT',
    `This change is too large for a transaction, which holds ${NODES_PER_TRANSACTION} nodes, or fewer that are very deep. Make it outside the transaction.`,
  );
}
