/** Moves several nodes as one block. */

import { scopeMismatch } from '../errors.js';
import type { Row } from '../store/place.js';
import type { Draft } from './draft.js';
import type { DraftNode } from './draft-node.js';
import { touchReparented } from './implied.js';
import type { Effect, MoveOperation, Spot } from './operations.js';
import { spotsOf } from './siblings.js';
import { place, reportNesting } from './targets.js';

export function planMove(draft: Draft, { ids, target, likelyTree: tree }: MoveOperation, effect: Effect): void {
  draft.requireBuilt(tree);
  const listed = new Set(ids.map((id) => draft.node(id, 'node')));
  for (const node of listed) if (node.stored?.tree.key !== tree.key) throw scopeMismatch(node.id, ids[0]);
  const block = [...listed].filter((node) => !node.isBelowAny(listed));
  const [first, ...followers] = block as [DraftNode, ...DraftNode[]];
  effect.rows = [...listed].map((node) => node.row as Row);
  effect.movedCount = block.length;

  const subject = { node: first, followers, row: first.row as Row, tree };
  moveAndReport(draft, block, effect, () => place(draft, subject, target, effect.operation.hiding));
}

/** Runs `move`, which places these stored nodes, and adds to the effect what follows from that. */
export function moveAndReport(draft: Draft, block: readonly DraftNode[], effect: Effect, move: () => void): void {
  const before = draft.settings.reportsMoves ? spotsOf(draft, block) : undefined;
  move();
  const after = before && spotsOf(draft, block);

  for (const node of block) {
    draft.assertWithinLimits(node);
    const [row, { isReparented }] = [node.row as Row, node];
    if (isReparented) reportNesting(draft, effect, node);
    const [from, to] = [before?.get(node) as Spot, after?.get(node) as Spot];
    if (after && (isReparented || from.index !== to.index)) effect.moves.push({ row, node, from, to });
  }
  touchReparented(draft, block, effect);
}
