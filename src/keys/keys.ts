/**
 * Hazel's rational keys (arXiv 0806.3115). The place `a.b.c` has the key `nv/dv = [a; 1, b, 1, c]`, and `snv/sdv` is
 * the key of the next sibling's slot. Every descendant lies strictly between the two:
 *
 *     2 = 2/1  <  2.4 = 14/5  <  2.4.1 = 31/11  <  2.5 = 17/6  <  3 = 3/1
 */

import Fraction from 'fraction.js';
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
function parseTerm(value: unknown): bigint | undefined {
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

export interface Keys {
  readonly nv: bigint;
  readonly dv: bigint;
  readonly snv: bigint;
  readonly sdv: bigint;
}

/** The imaginary parent of the roots. */
const TOP: Keys = { nv: 0n, dv: 1n, snv: 1n, sdv: 0n };

export function childKeys(parent: Keys, position: bigint): Keys {
  const nv = parent.nv + position * parent.snv;
  const dv = parent.dv + position * parent.sdv;
  return { nv, dv, snv: nv + parent.snv, sdv: dv + parent.sdv };
}

/** The keys of a place, given as its positions from the root down. No positions give the imaginary top. */
export function keysAt(positions: readonly bigint[]): Keys {
  return positions.reduce(childKeys, TOP);
}

/** The keys of a place's ancestors, root first. */
export function ancestorKeys(positions: readonly bigint[]): Keys[] {
  const chain: Keys[] = [];
  for (const position of positions.slice(0, -1)) chain.push(childKeys(chain.at(-1) ?? TOP, position));
  return chain;
}

export function nextSiblingKeys(positions: readonly bigint[]): Keys {
  return keysAt(positions.map((position, level) => (level === positions.length - 1 ? position + 1n : position)));
}

/** The place that `nv/dv` stands for, or undefined if the fraction is no key. */
export function positionsOfKey(nv: bigint, dv: bigint): bigint[] | undefined {
  if (dv < 1n || nv < dv) return undefined;
  const fraction = new Fraction(nv, dv);
  if (fraction.d !== dv) return undefined;
  const terms = fraction.toContinued();
  // The shortest form folds a last position of 1 into the term before it: [2; 1, 1] comes back as [2; 2].
  if (terms.length % 2 === 0) terms.push((terms.pop() as bigint) - 1n, 1n);
  if (terms.some((term, index) => index % 2 === 1 && term !== 1n)) return undefined;
  return terms.filter((_, index) => index % 2 === 0);
}

/** Reads a caller's key, given as two terms or as one Fraction, and returns its place. */
export function parseKey(nv: unknown, dv?: unknown): bigint[] {
  const [numerator, denominator] = dv === undefined && isFraction(nv) ? [nv.s * nv.n, nv.d] : [nv, dv];
  const [top, bottom] = [parseTerm(numerator), parseTerm(denominator)];
  const positions = top !== undefined && bottom !== undefined ? positionsOfKey(top, bottom) : undefined;
  if (positions) return positions;
  throw new TreeError(
    'TREE_INVALID_KEY',
    `${show(numerator)}/${show(denominator)} is not a tree key. Take one from treeKeys() or nextSiblingKeys(), and pass terms beyond 2^53 as strings or bigints.`,
  );
}

// By shape, because the caller's fraction.js may be another copy than ours.
function isFraction(value: unknown): value is Fraction {
  const { s, n, d } = Object(value);
  return [s, n, d].every((part) => typeof part === 'bigint');
}

function show(term: unknown): string {
  return typeof term === 'object' && term !== null ? 'an object' : String(term).slice(0, 40);
}
