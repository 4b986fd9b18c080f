/** Says once what an error means for a change. `changes/decide.ts` says what is done about it. */
import {
  hasLabel,
  isWriteError,
  mayBeRefusal,
  serverCode,
  TRANSIENT_LABEL,
  WRITE_CONFLICT,
} from '../store/server-errors.js';

export type FailureKind =
  /** A transaction could not claim a record, because another transaction has written it. */
  | 'locked'
  /** A transaction could not claim a record, because it is under a lease. */
  | 'leased'
  /** A transaction has found the note of a change that a lease holder left unfinished. */
  | 'unfinished'
  /** Another write got in the way: a plain update aborted the transaction or changed a row, or the lease was lost. */
  | 'conflict'
  /** A network error or a failover has ended the plugin's own transaction. */
  | 'transient'
  /** A command has had no reply, and the server is not running it; or a leased insert has lost its connection. */
  | 'unanswered'
  /** What this process remembered of its last appends is no longer so. */
  | 'stale cache'
  /** One of several operations may pass a limit, and only a plan of it alone can tell. */
  | 'doubtful batch'
  /** The plan has more nodes than a transaction holds. */
  | 'too large'
  /** The transaction has outlived the server's limit, or filled its cache. */
  | 'too slow'
  /** The cluster cannot run this transaction: it would create a collection, or write to a shard with an arbiter. */
  | 'no transaction'
  /** The server has refused one statement. */
  | 'refused'
  /** The server has turned a whole command down, perhaps for one statement's sake. */
  | 'rejected'
  /** The first operation is about trees that are not locked, as its node has moved since the look-up. */
  | 'other trees'
  /** `lockTimeoutMs`, or the call's own time limit, has passed. */
  | 'time up'
  | 'other';

export class Failure extends Error {
  /** What the caller is told, if the failure gets that far. */
  override readonly cause: unknown;
  /** Whether any of the change may stay. Only after `'no'` may it be started again. */
  readonly written: 'no' | 'maybe';
  /** The operation whose own write the server refused. */
  readonly operation: object | undefined;

  constructor(
    readonly kind: FailureKind,
    cause?: unknown,
    { written = 'no', operation }: Partial<Pick<Failure, 'written' | 'operation'>> = {},
  ) {
    super(`A change of the tree has failed (${kind}).`);
    this.cause = cause ?? new Error('Another writer got in the way, so the change starts again.');
    this.written = written;
    this.operation = operation;
  }
}

export const conflict = () => new Failure('conflict');

export function isConflict(error: unknown): boolean {
  return error instanceof Failure && error.kind === 'conflict' && error.written === 'no';
}

/** The error that a caller is to see. */
export function causeOf(error: unknown): unknown {
  return error instanceof Failure ? error.cause : error;
}

export function failureOf(error: unknown, details?: Pick<Failure, 'operation'>): Failure {
  if (error instanceof Failure) return error;
  return new Failure(isWriteError(error) ? 'refused' : mayBeRefusal(error) ? 'rejected' : 'other', error, details);
}

/** For an error after which the change may have been made all the same. */
export function maybeWritten(error: unknown): Failure {
  return new Failure('other', causeOf(error), { written: 'maybe' });
}

/** For the read of a statement's filter. If the server refuses that, it would have refused the statement. */
export function throwAsRefusal(error: unknown): never {
  throw mayBeRefusal(error) ? new Failure('refused', error) : error;
}

const NO_SUCH_TRANSACTION = 251;
const TOO_LARGE_FOR_CACHE = 388;
/** What a transaction gets that has outlived `transactionLifetimeLimitSeconds`, which is at least one. */
const EXPIRED = [NO_SUCH_TRANSACTION, 290, 11601];
const SHORTEST_LIFETIME_MS = 1000;

/** A shard has an arbiter, or a collection would have to be created. */
export function cannotSpanShards(error: unknown): boolean {
  return [148, 263].includes(serverCode(error) ?? 0);
}

export interface TransactionFacts {
  readonly isOwn: boolean;
  /** Whether the error came from the claim of the records. */
  readonly isClaiming: boolean;
  readonly ageMs: number;
}

/** What an error inside a transaction means. Nothing of an aborted transaction stays. */
export function transactionFailure(error: unknown, { isOwn, isClaiming, ageMs }: TransactionFacts): Failure {
  const failure = failureOf(error);
  const { cause } = failure;
  if (failure.written === 'maybe') return failure;
  const code = serverCode(cause) ?? 0;
  if (code === WRITE_CONFLICT) return new Failure(isClaiming ? 'locked' : 'conflict', cause);
  if (cannotSpanShards(cause)) return new Failure('no transaction', cause);
  if (!isOwn) return failure;
  if (code === TOO_LARGE_FOR_CACHE || (EXPIRED.includes(code) && ageMs >= SHORTEST_LIFETIME_MS))
    return new Failure('too slow', cause);
  if (!hasLabel(cause, TRANSIENT_LABEL)) return failure;
  // An error that a callback has swallowed would end the next transaction too.
  return new Failure(!isClaiming && code === NO_SUCH_TRANSACTION ? 'conflict' : 'transient', cause);
}
