/** Turns a drop or an arrow key into a target for `moveMany`. */
import type { NodeApi } from 'react-arborist';
import type { Branch, MoveRequest } from '../contract.js';

export type Node = NodeApi<Branch>;
export type Target = MoveRequest['target'];
export type Direction = 'Up' | 'Down' | 'Left' | 'Right';

/** The widget's index counts the dragged nodes too, so it only serves to find a neighbour. Null is a drop on the parent. */
export function targetOfDrop(parent: Node, index: number | null): Target {
  const next = index === null ? undefined : parent.children?.[index];
  return next ? { before: next.id } : { parent: parent.isRoot ? null : parent.id };
}

/** Up and down pass a sibling, left leaves the parent, and right enters the sibling above. */
export function targetOfStep(nodes: Node[], direction: Direction): Target | undefined {
  const [first] = nodes;
  if (!first?.parent) return undefined;
  const { parent } = first;
  const above = parent.children?.[first.childIndex - 1];
  const below = nodes.findLast((node) => node.parent?.id === parent.id)?.nextSibling;
  return {
    Up: above && { before: above.id },
    Down: below ? { after: below.id } : undefined,
    Left: parent.isRoot ? undefined : { after: parent.id },
    Right: above && { parent: above.id },
  }[direction];
}
