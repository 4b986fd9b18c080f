import { TreeError } from '../errors.js';

/** A number up to 2^53 − 1, and a decimal string beyond, so that JSON never rounds it. */
export type StoredTerm = number | string;

export const MAX_TERM_DIGITS = 20_000;
export const MAX_SAFE_TERM = BigInt(Number.MAX_SAFE_INTEGER);
const TERM_LIMIT = 10n ** BigInt(MAX_TERM_DIGITS);

export function storeTerm(term: bigint): StoredTerm {
  return term <= MAX_SAFE_TERM ? Number(term) : term.toString();
}

/** The exact value of a whole number, or undefined for anything else, a number that may have been rounded included. */
export function parseTerm(value: unknown): bigint | undefined {
  const isWhole =
    typeof value === 'bigint' || Number.isSafeInteger(value) || (typeof value === 'string' && /^\d+$/.test(value));
  if (!isWhole) return undefined;
  const term = BigInt(value as bigint | number | string);
  assertTermFits(term);
  return term;
}

export function assertTermFits(term: bigint, ids: readonly unknown[] = []): void {
  if (term < TERM_LIMIT) return;
  throw new TreeError(
    'TREE_LIMIT',
    `A key term would have more than ${MAX_TERM_DIGITS} digits. Use smaller positions, or close the gaps with rebuildTree().`,
    ids,
  );
}

/** `nv/dv` as the nearest double, for `nv ≥ dv ≥ 1` of any size. */
export function nearestDouble(nv: bigint, dv: bigint): number {
  if (nv <= MAX_SAFE_TERM) return Number(nv) / Number(dv);
  // A key is at least 1, so 64 binary places are more than a double keeps. One more place records whether anything
  // was left over, which is all that rounding needs to know about the rest.
  const scaled = nv << 64n;
  const quotient = ((scaled / dv) << 1n) + (scaled % dv === 0n ? 0n : 1n);
  const value = Number(quotient) / 2 ** 65;
  return Number.isFinite(value) ? value : Number((nv / dv) | (nv % dv === 0n ? 0n : 1n));
}
