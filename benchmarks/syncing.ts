import assert from 'node:assert/strict';
import type { Trial } from './measure.js';
import { mongoose, type Nodes } from './setup.js';
import { type Item, inOrder } from './trees.js';

/** A copy in which one leaf in a hundred nodes is edited: by turns renamed, moved, given a child and deleted. */
export function edited(roots: readonly Item[], round: number): Item[] {
  const copyOf = (node: Item): Item => ({ ...node, children: node.children.map(copyOf) });
  const copy = roots.map(copyOf);
  const nodes = inOrder(copy);
  const parents = nodes.filter(({ children }) => children.at(-1)?.children.length === 0 && children.length > 1);
  const count = Math.min(parents.length, Math.round(nodes.length / 100));
  const chosen = Array.from(
    { length: count },
    (_, turn) => parents[Math.floor((turn * parents.length) / count)] as Item,
  );
  const leaves = chosen.map(({ children }) => children.pop() as Item);
  for (const [turn, leaf] of leaves.entries()) {
    const { children } = chosen[turn] as Item;
    const edits = [
      () => children.push({ ...leaf, name: `renamed ${round}` }),
      () => chosen[turn - 1]?.children.push(leaf),
      () => children.push({ ...leaf, children: [{ _id: new mongoose.Types.ObjectId(), name: 'new', children: [] }] }),
    ];
    edits[turn % 4]?.();
  }
  return copy;
}

/** Takes the stored tree to `wanted`, and afterwards, untimed, back. */
export function syncing(Model: Nodes, stored: readonly Item[], wanted: readonly Item[]): ReturnType<Trial> {
  return {
    work: () => Model.syncTree(wanted, { missing: 'delete' }),
    async check(counts: Record<string, number>) {
      assert.deepEqual(new Set(Object.values(counts).map((count) => count > 0)), new Set([wanted !== stored]));
      if (wanted !== stored) await Model.syncTree(stored, { missing: 'delete' });
    },
  };
}
