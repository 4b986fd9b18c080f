/**
 * Undoes entries of the history, one after another on the draft. Only what they come to together is written, so a node
 * that one brings back from the trash may be moved or removed by the next.
 */

import { TreeError } from '../../errors.js';
import { getOrAdd } from '../store/lists.js';
import type { Row, Tree } from '../store/place.js';
import { sameValue, valueKey } from '../store/values.js';
import type { Draft } from './draft.js';
import type { DraftNode } from './draft-node.js';
import { writeReshaped } from './implied.js';
import type { Effect, Return, Reversal, Since, Target, UndoOperation } from './operations.js';
import { Revival } from './revival.js';
import { neighbourOf, spotsOf } from './siblings.js';
import { lastUnder, place, reportNesting, reportPlaced } from './targets.js';

const isDeleted = ({ givenParentId }: Return) => givenParentId === undefined;

/** Nodes that go back side by side: behind a node that stays, to the front, or to the end. */
interface Run {
  readonly after: DraftNode | 'front' | 'end';
  readonly nodes: DraftNode[];
}

function cannotUndo({ seq }: Reversal, reason: string, id: unknown): TreeError {
  return new TreeError('TREE_CONFLICT', `Entry ${seq} cannot be undone, as ${reason}. Move the nodes yourself.`, [id]);
}

/** A node that is in this tree, as the draft has it now. */
function findIn(draft: Draft, tree: Tree, id: unknown): DraftNode | undefined {
  const node = draft.find(id);
  return node?.row && !node.isGone && (node.stored?.tree ?? tree).key === tree.key ? node : undefined;
}

/** By old parent, the runs that go back under it. */
function runsByParent(draft: Draft, tree: Tree, reversal: Reversal): Map<DraftNode, Run[]> {
  const { returns } = reversal;
  const find = (id: unknown) => findIn(draft, tree, id);
  const returning = new Set(returns.map(({ id }) => valueKey(id)));
  const followers = new Map(returns.map((each) => [valueKey(each.afterId), each]));
  const families = new Map<DraftNode, Run[]>();
  for (const first of returns) {
    const { parentId, afterId } = first;
    if (returning.has(valueKey(afterId))) continue;
    const nodes: DraftNode[] = [];
    for (let next: Return | undefined = first; next; next = followers.get(valueKey(next.id))) {
      const node = find(next.id);
      if (!node) throw cannotUndo(reversal, `node ${next.id} is gone`, next.id);
      nodes.push(node);
    }
    const parent = parentId === null ? draft.top(tree) : find(parentId);
    if (!parent) throw cannotUndo(reversal, `the old parent ${parentId} is gone`, parentId);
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

function moveBack(draft: Draft, tree: Tree, families: Map<DraftNode, Run[]>): void {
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
  for (const parent of families.keys()) fill(parent);
}

/** Removes the nodes that an entry inserted, unless any other node is under one of them. */
function removeInserted(draft: Draft, reversal: Reversal, inserted: readonly DraftNode[]): void {
  const childrenInserted = new Map(inserted.map((node) => [node as DraftNode | undefined, 0]));
  const tops = inserted.filter(({ parent }) => !childrenInserted.has(parent));
  for (const { parent } of inserted) childrenInserted.set(parent, (childrenInserted.get(parent) ?? 0) + 1);
  const adopter = inserted.find((node) => node.childCount !== childrenInserted.get(node));
  if (adopter) throw cannotUndo(reversal, `node ${adopter.id} has been given other children since`, adopter.id);
  for (const top of tops) draft.remove(top);
}

/** Says whether there was anything to do. */
function undoOne(draft: Draft, tree: Tree, since: Since, revival: Revival): boolean {
  if (since.isUndone) return false;
  const conflict = (id: unknown, reason: string) => cannotUndo(since, `node ${id} ${reason}`, id);
  const [deleted, moved] = [true, false].map((is) => since.returns.filter((each) => isDeleted(each) === is)) as [
    Return[],
    Return[],
  ];
  for (const { id } of deleted) revival.bringBack(id, since.seq, conflict);
  const families = runsByParent(draft, tree, since);
  if (deleted.length + since.inserted.length === 0 && areThere(draft, families)) return false;

  for (const { id, givenParentId } of [...moved, ...since.inserted]) {
    const parent = findIn(draft, tree, id)?.parent;
    if (!parent) throw conflict(id, 'is gone');
    if (!sameValue(parent.id, givenParentId)) throw conflict(id, 'has been given another parent since');
  }
  if (since.movedId !== undefined) throw conflict(since.movedId, 'has been moved since');
  moveBack(draft, tree, families);
  removeInserted(
    draft,
    since,
    since.inserted.map(({ id }) => draft.find(id) as DraftNode),
  );
  return true;
}

export function planUndo(draft: Draft, operation: UndoOperation, effect: Effect): void {
  const { likelyTree: tree, seqs } = operation;
  const { slice, settings } = draft;
  draft.requireBuilt(tree);
  const [all = []] = slice.ask<Since[]>('since', { compute: operation.since });
  const returns = all.flatMap((since) => since.returns);
  for (const { afterId } of returns) if (afterId !== null) slice.row(afterId);
  const revival = new Revival(draft, tree, effect, returns.filter(isDeleted));
  if (slice.wants.size > 0) return;

  const nodesOf = (some: readonly { id: unknown }[]) => [...new Set(some.flatMap(({ id }) => draft.find(id) ?? []))];
  const named = nodesOf([...returns, ...all.flatMap(({ inserted }) => inserted)]);
  const before = settings.reportsMoves ? spotsOf(draft, named) : undefined;
  const undone = new Set(all.filter((since) => undoOne(draft, tree, since, revival)).map(({ seq }) => seq));
  if (slice.wants.size > 0) return;
  // An entry that only edits has no reversal, and is listed all the same.
  const listed = (seq: number) => undone.has(seq) || !all.some((since) => since.seq === seq);
  effect.undoes = typeof seqs === 'number' ? seqs : seqs.filter(listed);

  const [dropped, staying] = [true, false].map((is) => named.filter(({ isGone }) => isGone === is)) as [
    DraftNode[],
    DraftNode[],
  ];
  const revived = revival.finish();
  for (const node of before ? dropped : [])
    if (!node.origin?.parent.isGone)
      effect.moves.push({ row: node.row as Row, from: before?.get(node) ?? null, to: null });
  for (const node of dropped) draft.remove(node);
  reportPlaced(
    draft,
    nodesOf(returns).filter(({ isGone }) => !isGone),
    before,
    effect,
  );
  for (const node of revived)
    reportNesting(draft, effect, node, { ...node.row, [draft.layout.parentField]: node.parent?.id });
  writeReshaped(draft, effect, [...staying, ...revived], dropped);
}
