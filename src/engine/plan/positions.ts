import { firstPassing } from '../store/lists.js';

/** How far apart `count` nodes go between two positions: by the spacing, or evenly where there is no room for that. */
export function stepBetween(previous: bigint, next: bigint | undefined, count: number, spacing: bigint): bigint {
  const even = next === undefined ? spacing : (next - previous) / BigInt(count + 1);
  return even < spacing ? even : spacing;
}

/** The indexes of a longest run of values that never fall, which need not lie side by side. */
export function longestRising<Value extends number | bigint>(values: readonly (Value | undefined)[]): number[] {
  interface Run {
    readonly index: number;
    readonly value: Value;
    readonly before: Run | undefined;
  }
  const bestOfLength: Run[] = [];
  for (const [index, value] of values.entries()) {
    if (value === undefined) continue;
    const length = firstPassing(bestOfLength, (run) => run.value > value);
    bestOfLength[length] = { index, value, before: bestOfLength[length - 1] };
  }
  const indexes: number[] = [];
  for (let run = bestOfLength.at(-1); run; run = run.before) indexes.push(run.index);
  return indexes.reverse();
}

/**
 * Rising positions for a list of children, keeping as many of their current ones as possible. A newcomer has none.
 *
 * Two children can both stay if there is room for those between them, that is, if the number of gaps before them does
 * not fall. So those that stay are a longest non-decreasing run of that number.
 */
export function assignPositions(current: readonly (bigint | undefined)[], spacing = 1n): bigint[] {
  const gaps = current.map((position, index) => (position ?? 0n) - BigInt(index + 1));
  const staying = longestRising(gaps.map((count) => (count < 0n ? undefined : count)));
  const positions: bigint[] = [];
  for (const index of [...staying, current.length]) {
    const [previous, next, count] = [positions.at(-1) ?? 0n, current[index], index - positions.length];
    const step = stepBetween(previous, next, count, spacing);
    for (let rank = 1; rank <= count; rank++) positions.push(previous + BigInt(rank) * step);
    if (next !== undefined) positions.push(next);
  }
  return positions;
}
