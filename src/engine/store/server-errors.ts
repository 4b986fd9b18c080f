/** What the driver's errors mean for a write. */
import type { WriteCounts } from './driver.js';

export interface DriverError {
  name?: string;
  message?: string;
  code?: unknown;
  errmsg?: string;
  errInfo?: unknown;
  /** The place of a refused statement in its command. */
  index?: number;
  writeErrors?: (DriverError & { index: number; err: { index: number } })[];
  result?: Partial<WriteCounts>;
  errorLabels?: string[];
}

export function driverError(error: unknown): DriverError {
  return Object(error);
}

export function serverCode(error: unknown): number | undefined {
  const { code } = driverError(error);
  return typeof code === 'number' ? code : undefined;
}

export function hasLabel(error: unknown, label: string): boolean {
  return driverError(error).errorLabels?.includes(label) === true;
}

export function isWriteConcernError(error: unknown): boolean {
  return /WriteConcern/.test(`${driverError(error).name}`);
}

const hasCode = (error: unknown, codes: readonly number[]) => codes.includes(serverCode(error) ?? 0);

export const TRANSIENT_LABEL = 'TransientTransactionError';
export const MAX_TIME_EXPIRED = 50;
export const WRITE_CONFLICT = 112;
export const COMMAND_NOT_SUPPORTED = 115;
export const FAILED_VALIDATION = 121;
export const DUPLICATE_KEY = 11000;

const UNREACHABLE = [6, 7, 89, 133, 134, 9001];
const FAILING_OVER = [91, 189, 10107, 11600, 11602, 13435, 13436];
const INTERRUPTED = [24, 43, 46, MAX_TIME_EXPIRED, 64, 202, 237, 262, 11601];
const OVERLOADED = [365, 407, 433, 462, 14031];
const MIGRATING = [63, 150, 175, 239, 246, 249, 272, 283, 13388];
const TRANSIENT = [...UNREACHABLE, ...FAILING_OVER, ...INTERRUPTED, ...OVERLOADED, ...MIGRATING, WRITE_CONFLICT];

/** A duplicate key, a validator, too much nesting, and three ways to be too large. */
const BAD_DOCUMENT = [DUPLICATE_KEY, FAILED_VALIDATION, 15, 10334, 17419, 17420];
/** An update that does not fit its document, a changed shard key, and values that an index cannot hold. */
const BAD_STATEMENT = [2, 9, 14, 28, 40, 52, 53, 56, 66, 72, 171, 241, 16755, 16766, 31025];
/** What the arithmetic of a relocation answers to a `treeInfo` that a raw write has given other types. */
const BAD_OPERAND = [16034, 16035, 16554, 16555, 16609, 16702, 28664, 28724];
/** The user's roles, the strict Stable API, and a hosting tier that lacks the command. */
const NOT_ALLOWED = [13, 323, 59, COMMAND_NOT_SUPPORTED, 8000];

/** A server and a router each have a code for it. */
export function lacksIndexForMerge(error: unknown): boolean {
  return hasCode(error, [51183, 51190]);
}

/** A closed connection or a failover, after which the driver would send a plain write again. */
export function isRetryable(error: unknown): boolean {
  const { name } = driverError(error);
  return (
    name === 'MongoNetworkError' ||
    name === 'MongoPoolClearedError' ||
    hasCode(error, [...UNREACHABLE, ...FAILING_OVER])
  );
}

export function isFromMigration(error: unknown): boolean {
  return hasCode(error, MIGRATING);
}

export function isNotAllowed(error: unknown): boolean {
  return hasCode(error, NOT_ALLOWED);
}

/** For a `catch` around a command that the caller can do without. */
export const unlessNotAllowed = (error: unknown) => (isNotAllowed(error) ? undefined : Promise.reject(error));

function isUnsendable(error: unknown): boolean {
  return error instanceof RangeError || /^BSON|InvalidArgument/.test(`${driverError(error).name}`);
}

/**
 * Whether the error may be about what was sent, as it has no sign of being transient. That is enough to look for the
 * statement at fault among writes that are known not to have been made. It says nothing of what was written.
 */
export function mayBeRefusal(error: unknown): boolean {
  if (serverCode(error) === undefined) return isUnsendable(error);
  return !hasCode(error, TRANSIENT) && !driverError(error).errorLabels?.length && !isWriteConcernError(error);
}

/** Whether the error is about one statement, which a bulk write reports in `writeErrors`, and not the whole command. */
export function isWriteError(error: unknown): boolean {
  const { writeErrors, index } = driverError(error);
  const namesStatement = Boolean(writeErrors?.length) || index !== undefined;
  return mayBeRefusal(error) && (namesStatement || hasCode(error, BAD_DOCUMENT) || isUnsendable(error));
}

/**
 * Whether the server has turned a document down, and would again. Only this lets a half-done change be given up. A
 * router reports any error of a shard as a statement's, so an unknown code is never taken for a refusal.
 */
export function isRefusal(error: unknown): boolean {
  const isKnown = [BAD_DOCUMENT, BAD_STATEMENT, BAD_OPERAND].some((codes) => hasCode(error, codes));
  return isWriteError(error) && (isKnown || isUnsendable(error));
}
