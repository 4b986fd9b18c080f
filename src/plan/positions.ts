import { firstPassing } from '../store/lists.js';

/**
 * Rising positions for a list of children, keeping as many of their current ones as possible. A newcomer has none.
 *
 * Two children can both stay if there is room for those between them, that is, if the number of gaps before them does
 * not fall. So those that stay are a longest non-decreasing run of that number.
 */
export function assignPositions(current: readonly (bigint | undefined)[]): bigint[] {
  interface Run {
    readonly index: number;
    readonly gaps: bigint;
    readonly before: Run | undefined;
  }
  const bestOfLength: Run[] = [];
  for (const [index, position] of current.entries()) {
    const gaps = (position ?? 0n) - BigInt(index + 1);
    if (gaps < 0n) continue;
    const length = firstPassing(bestOfLength, (run) => run.gaps > gaps);
    bestOfLength[length] = { index, gaps, before: bestOfLength[length - 1] };
  }

  const staying = new Set<number>();
  for (let run = bestOfLength.at(-1); run; run = run.before) staying.add(run.index);
  let previous = 0n;
  return current.map((position, index) => {
    previous = staying.has(index) ? (position as bigint) : previous + 1n;
    return previous;
  });
}
