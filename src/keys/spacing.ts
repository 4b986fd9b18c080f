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
