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
  hasErrorLabel?(label: string): boolean;
}

export function driverError(error: unknown): DriverError {
  return Object(error);
}

export function serverCode(error: unknown): number | undefined {
  const { code } = driverError(error);
  return typeof code === 'number' ? code : undefined;
}

export function hasLabel(error: unknown, label: string): boolean {
  return driverError(error).hasErrorLabel?.(label) === true;
}

export const MAX_TIME_EXPIRED = 50;
export const WRITE_CONFLICT = 112;
export const FAILED_VALIDATION = 121;
export const DUPLICATE_KEY = 11000;

const UNREACHABLE = [6, 7, 89, 133, 134, 9001];
const FAILING_OVER = [91, 189, 10107, 11600, 11602, 13435, 13436];
const INTERRUPTED = [24, 43, 46, MAX_TIME_EXPIRED, 64, 202, 237, 262, 11601];
const MIGRATING = [63, 150, 175, 239, 246, 249, 272, 283, 13388];
const MAY_PASS = new Set([...UNREACHABLE, ...FAILING_OVER, ...INTERRUPTED, ...MIGRATING, WRITE_CONFLICT]);

export function isFromMigration(error: unknown): boolean {
  return MIGRATING.includes(serverCode(error) ?? 0);
}

function isUnsendable(error: unknown): boolean {
  return error instanceof RangeError || /^BSON|InvalidArgument/.test(`${driverError(error).name}`);
}

/**
 * Whether a write was turned down for good, as opposed to being cut off with its outcome unknown. A list of the
 * server's refusals would always lack one, so the list is of what may pass.
 */
export function isRefusal(error: unknown): boolean {
  const code = serverCode(error);
  if (code === undefined) return isUnsendable(error);
  return !MAY_PASS.has(code) && !/WriteConcern/.test(`${driverError(error).name}`);
}

/** A duplicate key, a validator, too much nesting, and three ways to be too large. */
const BAD_DOCUMENT = [DUPLICATE_KEY, FAILED_VALIDATION, 15, 10334, 17419, 17420];

/** Whether a refusal is of one statement, which a bulk write reports in `writeErrors`, and not of the whole command. */
export function isWriteError(error: unknown): boolean {
  const { writeErrors, index } = driverError(error);
  const isBadDocument = BAD_DOCUMENT.includes(serverCode(error) ?? 0);
  return (
    isRefusal(error) && (Boolean(writeErrors?.length) || index !== undefined || isBadDocument || isUnsendable(error))
  );
}

/** For the read of a statement's filter. If the server refuses that, it would have refused the statement. */
export function throwAsWriteError(error: unknown): never {
  throw isRefusal(error) ? Object.assign(Object(error), { index: 0 }) : error;
}
