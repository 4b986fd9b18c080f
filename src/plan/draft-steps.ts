/** Compares a draft with the tree as it is stored, and gives the steps between them. */
import { childSortKey } from '../keys/sort-key.js';
import { runsOf } from '../store/lists.js';
import { type Place, spanOf } from '../store/place.js';
import type { Draft } from './draft.js';
import { type Child, DraftNode } from './draft-node.js';
import type { Remove, Step } from './steps.js';

const offsetOf = ({ position, origin }: Child) => position - (origin?.position ?? 0n);

function hasMoved(child: Child): boolean {
  return child.origin !== undefined && (child.origin.parent !== child.parent || offsetOf(child) !== 0n);
}

/** A leaf that the caller's own write places leaves nothing for a step to do. */
function needsRelocation(child: Child): boolean {
  return hasMoved(child) && !(child instanceof DraftNode && child.isPlacedByCaller && child.storedChildCount === 0);
}

/** Siblings that follow each other and move together need one step between them. */
function movesWith(run: readonly Child[], child: Child): boolean {
  const last = run.at(-1) as Child;
  const isNext = last.origin?.parent === child.origin?.parent && last.origin?.rank === (child.origin?.rank ?? 0) - 1;
  return isNext && offsetOf(last) === offsetOf(child) && hasMoved(last) && hasMoved(child);
}

/** What takes the stored nodes to where the draft has them. A node ends up where the innermost step puts it. */
export function stepsFor({ draft, effects }: { draft: Draft; effects: readonly { removals: Remove[] }[] }): Step[] {
  const steps: Step[] = effects.flatMap(({ removals }) => removals);
  for (const parent of draft.opened) {
    if (parent.isGone) continue;
    const to = draft.placeOf(parent);
    for (const run of runsOf(draft.childrenOf(parent), movesWith)) {
      const [first, last] = [run[0] as Child, run.at(-1) as Child];
      if (!first.origin || !run.some(needsRelocation)) continue;
      const end = 'interval' in last ? last.interval.last : last.origin?.position;
      const span = spanOf(first.origin.parent.stored as Place, first.origin.position, end as bigint);
      steps.push({ kind: 'relocate', span, to, start: childSortKey(to.sortKey, first.position) });
    }
    if (parent.origin && !parent.isPlacedByCaller && parent.childCountChange !== 0)
      steps.push({ kind: 'count', tree: to.tree, id: parent.id, by: parent.childCountChange });
  }
  return steps;
}
