/**
 * A sort key spells a place as its positions, each behind a letter that gives its number of digits: 2.14.1 is
 * `b2c14b1`. Byte order is therefore key order, and a node's sort key is a prefix of its descendants'.
 *
 * The order also holds under every collation. Digits keep the letters apart, so none pair up as Czech "ch" does.
 * These letters keep their order in every locale. Runs of digits are compared only with runs of the same length, so
 * `numericOrdering` changes nothing.
 */
export const LENGTH_LETTERS = 'bcdfgjqrst';
const TEN_MORE_DIGITS = 'v';

function spell(position: bigint): string {
  const digits = position.toString();
  const extra = digits.length - 1;
  return TEN_MORE_DIGITS.repeat(Math.floor(extra / 10)) + LENGTH_LETTERS[extra % 10] + digits;
}

export function childSortKey(parentSortKey: string, position: bigint): string {
  return parentSortKey + spell(position);
}

export function sortKeyAt(positions: readonly bigint[]): string {
  return positions.map(spell).join('');
}

export function positionsOf(sortKey: string): bigint[] {
  return (sortKey.match(/\d+/g) ?? []).map(BigInt);
}

export function isSortKey(value: unknown): value is string {
  if (typeof value !== 'string' || value === '') return false;
  const positions = positionsOf(value);
  return !positions.includes(0n) && sortKeyAt(positions) === value;
}

/** Where the run of digits, or of letters, that ends at `end` begins. */
function runStart(sortKey: string, end: number, digits: boolean): number {
  let start = end;
  while (start > 0 && sortKey.charAt(start - 1) <= '9' === digits) start--;
  return start;
}

/** A root's parent has the empty sort key. */
export function parentSortKey(sortKey: string): string {
  return sortKey.slice(0, runStart(sortKey, runStart(sortKey, sortKey.length, true), false));
}

export function lastPosition(sortKey: string): bigint {
  return BigInt(sortKey.slice(runStart(sortKey, sortKey.length, true)));
}

/**
 * Room between siblings makes every key below them longer. Heavy subtrees are near the top, so most of the room goes
 * there. An interrupted rebuild is finished with these numbers, so changing them changes the format of its note.
 */
const NEAR_THE_TOP = [256, 32, 8, 4];
const FURTHER_DOWN = 2;

/** How far apart the positions of new siblings are, at a depth from 0. */
export function spacingAt(depth: number, gaps: boolean | undefined): number {
  return gaps ? (NEAR_THE_TOP[depth] ?? FURTHER_DOWN) : 1;
}
