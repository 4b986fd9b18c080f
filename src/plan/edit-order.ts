import { groupBy } from '../store/lists.js';
import { getPath, valueKey } from '../store/values.js';
import type { DraftNode } from './draft-node.js';
import type { Entry } from './operations.js';

export type Edits = Map<DraftNode, NonNullable<Entry['edit']>>;

/**
 * The server checks a unique index after each write. This orders nodes so that one which gives up a value, or its place
 * under a parent, is written ahead of one that takes it. For two that swap a value there is no such order.
 */
export function freeingFirst(nodes: readonly DraftNode[], edits: Edits): DraftNode[] {
  const valuesIn = (node: DraftNode, row = node.row ?? {}) =>
    Object.keys(edits.get(node)?.update.$set ?? {}).map((path) => `${path} ${valueKey(getPath(row, path))}`);
  const givesUp = (node: DraftNode) => [
    ...valuesIn(node),
    `${node.isReparented ? 'left' : 'edited in'} ${valueKey(node.origin?.parent.id)}`,
  ];
  const takes = (node: DraftNode) => [
    ...valuesIn(node, edits.get(node)?.row),
    ...(node.isReparented ? ['left', 'edited in'] : ['left']).map((what) => `${what} ${valueKey(node.parent?.id)}`),
  ];
  const pairs = nodes.flatMap((node) => givesUp(node).map((what) => ({ what, node })));
  const givers = groupBy(pairs, ({ what }) => what);

  const [ordered, seen, stack] = [new Set<DraftNode>(), new Set<DraftNode>(), nodes.toReversed()];
  for (let node = stack.at(-1); node; node = stack.at(-1)) {
    if (seen.has(node)) {
      ordered.add(stack.pop() as DraftNode);
      continue;
    }
    seen.add(node);
    for (const what of takes(node)) {
      for (const giver of givers.get(what) ?? []) if (!seen.has(giver.node)) stack.push(giver.node);
      givers.delete(what);
    }
  }
  return [...ordered];
}
