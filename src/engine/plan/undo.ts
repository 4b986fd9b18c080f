/** Puts nodes back where an entry of the history found them. */

import { TreeError } from '../../errors.js';
import { getOrAdd } from '../store/lists.js';
import type { Row } from '../store/place.js';
import { sameValue, valueKey } from '../store/values.js';
import type { Draft } from './draft.js';
import type { DraftNode } from './draft-node.js';
import type { Effect, Return, Since, Target, UndoOperation } from './operations.js';
import { neighbourOf } from './siblings.js';
import { lastUnder, moveAndReport, place } from './targets.js';

/** Nodes that go back side by side: behind a node that stays, to the front, or to the end. */
interface Run {
  readonly after: DraftNode | 'front' | 'end';
  readonly nodes: DraftNode[];
}

function cannotUndo({ seq }: UndoOperation, reason: string, id: unknown): TreeError {
  return new TreeError('TREE_CONFLICT', `Entry ${seq} cannot be undone, as ${reason}. Move the nodes yourself.`, [id]);
}

/** By old parent, the runs that go back under it. */
function runsByParent(draft: Draft, operation: UndoOperation): Map<DraftNode, Run[]> {
  const { returns, likelyTree: tree } = operation;
  const find = (id: unknown) => {
    const node = draft.find(id);
    return node?.row && node.stored?.tree.key === tree.key ? node : undefined;
  };
  const returning = new Set(returns.map(({ id }) => valueKey(id)));
  const followers = new Map(returns.map((each) => [valueKey(each.afterId), each]));
  const families = new Map<DraftNode, Run[]>();
  for (const first of returns) {
    const { parentId, afterId } = first;
    if (returning.has(valueKey(afterId))) continue;
    const nodes: DraftNode[] = [];
    for (let next: Return | undefined = first; next; next = followers.get(valueKey(next.id))) {
      const node = find(next.id);
      if (!node) throw cannotUndo(operation, `node ${next.id} is gone`, next.id);
      nodes.push(node);
    }
    const parent = parentId === null ? draft.top(tree) : find(parentId);
    if (!parent) throw cannotUndo(operation, `the old parent ${parentId} is gone`, parentId);
    const neighbour = find(afterId);
    const after = afterId === null ? 'front' : neighbour?.parent === parent ? neighbour : 'end';
    const runs = getOrAdd(families, parent, () => []);
    const atEnd = after === 'end' ? runs.find((run) => run.after === 'end') : undefined;
    if (atEnd) atEnd.nodes.push(...nodes);
    else runs.push({ after, nodes });
  }
  return families;
}

/** Every neighbour is looked at, so that one pass of the plan finds all that it lacks. */
function areThere(draft: Draft, families: Map<DraftNode, Run[]>): boolean {
  const runs = [...families].flatMap(([parent, own]) => own.map((run) => ({ ...run, parent })));
  if (runs.some(({ nodes, parent }) => nodes.some((node) => node.parent !== parent))) return false;
  const fits = runs.flatMap(({ after, nodes }) =>
    nodes.map((node, index) => {
      if (after === 'end') return neighbourOf(draft, node, 1) === nodes[index + 1];
      return neighbourOf(draft, node, -1) === (nodes[index - 1] ?? (after === 'front' ? undefined : after));
    }),
  );
  return fits.every(Boolean);
}

export function planUndo(draft: Draft, operation: UndoOperation, effect: Effect): void {
  const { likelyTree: tree } = operation;
  draft.requireBuilt(tree);
  const [since] = draft.slice.ask<Since>('since', { compute: operation.since });
  if (!since || since.isUndone) return;
  const { returns, movedId } = since;
  for (const { afterId } of returns) if (afterId !== null) draft.slice.row(afterId);
  const families = runsByParent(draft, { ...operation, returns });
  if (areThere(draft, families) || draft.slice.wants.size > 0) return;
  const taken = returns.find(({ id, givenParentId }) => !sameValue(draft.find(id)?.parent?.id, givenParentId));
  if (taken) throw cannotUndo(operation, `node ${taken.id} has been given another parent since`, taken.id);
  if (movedId !== undefined) throw cannotUndo(operation, `node ${movedId} has been moved since`, movedId);

  const oldParents = new Map<DraftNode, DraftNode>();
  for (const [parent, runs] of families)
    for (const node of runs.flatMap(({ nodes }) => nodes)) oldParents.set(node, parent);
  const fill = (parent: DraftNode | undefined) => {
    const runs = parent && families.get(parent);
    if (!runs) return;
    families.delete(parent);
    // The parent's own ancestors go back first, as it may be under one of its old children until then.
    for (let above: DraftNode | undefined = parent; above; above = above.parent) fill(oldParents.get(above));
    for (const { after, nodes } of runs) {
      const [node, ...followers] = nodes as [DraftNode, ...DraftNode[]];
      const edge: Target = after === 'front' ? { kind: 'index', index: 0, parentId: parent.id } : lastUnder(parent.id);
      const target: Target = typeof after === 'string' ? edge : { kind: 'after', id: after.id };
      place(draft, { node, followers, row: node.row as Row, tree }, target);
    }
  };
  moveAndReport(draft, [...oldParents.keys()], effect, () => {
    for (const parent of families.keys()) fill(parent);
  });
}
