/** Turns a drop or an arrow key into a target for `moveMany`. */
import type { Body } from '../contract.js';
import { idOf, lineage, type Row } from './rows.js';

export type Target = Body<'move'>['target'];
export type Direction = 'Up' | 'Down' | 'Left' | 'Right';

/** The page draws a drop and sends it from this one value, so the two cannot disagree. */
export interface Drop {
  target: Target;
  /** Absent for a drop onto a row. `gap` counts the rows above the line. */
  line?: { gap: number; depth: number };
}

/** A search result leaves out siblings, so a place in it says too little. */
export const NOT_IN_SEARCH = 'Clear the search to move nodes.';

const before = (row: Row): Target => ({ parent: idOf(row.parent), before: row._id });
const after = (row: Row): Target => ({ parent: idOf(row.parent), after: row._id });

/**
 * `y` is the pointer's height, measured in rows. The middle half of a row means into it, and the rest means a gap.
 * The gap at the end of a branch belongs to several levels, of which the one nearest to `wantedDepth` is taken.
 */
export function dropAt(rows: Row[], y: number, wantedDepth: number): Drop | undefined {
  const hovered = rows[Math.floor(y)];
  const isInMiddle = Math.abs((y % 1) - 0.5) < 0.25;
  if (hovered && isInMiddle) return { target: { parent: hovered._id } };
  const gap = Math.max(0, Math.min(Math.round(y), rows.length));
  const [above, below] = [rows[gap - 1], rows[gap]];
  const depth = Math.max(below?.depth ?? 0, Math.min(wantedDepth, above?.depth ?? 0));
  if (below?.depth === depth) return { target: before(below), line: { gap, depth } };
  const previous = lineage(above)[depth];
  return previous && { target: after(previous), line: { gap, depth } };
}

/** Up and down pass a sibling, left leaves the parent, and right enters the sibling above. */
export function targetOfStep(rows: Row[], moving: Row[], direction: Direction): Target | undefined {
  const [first] = moving;
  if (!first) return undefined;
  const siblings = rows.filter(({ parent }) => parent === first.parent);
  const above = siblings[siblings.indexOf(first) - 1];
  const below = siblings[siblings.findLastIndex((row) => moving.includes(row)) + 1];
  return {
    Up: above && before(above),
    Down: below && after(below),
    Left: first.parent && after(first.parent),
    Right: above && { parent: above._id },
  }[direction];
}
