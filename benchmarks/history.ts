/** What the `history` option costs: the same calls on two equal trees, by turns, and reads of a short and a long history. */
import assert from 'node:assert/strict';
import type { Connection } from 'mongoose';
import { interleave, type Timing, type Trial } from './measure.js';
import { type Nodes, progress, treeModel } from './setup.js';

const [FOLDERS, LEAVES, AT_ONCE] = [20, 50, 200];

const times = <T>(count: number, make: (index: number) => T) =>
  Array.from({ length: count }, (_, index) => make(index));

async function trialsOn(Model: Nodes): Promise<Record<string, [rounds: number, Trial]>> {
  await Model.importTree(times(FOLDERS, () => ({ name: 'folder', children: times(LEAVES, () => ({ name: 'leaf' })) })));
  const folders = (await Model.getRoots()).map(({ _id }) => _id);
  const leaves = await Model.getLeaves();
  const append = (turn: number) => Model.create({ name: 'new', parentId: folders[turn % FOLDERS] });
  // Each round takes other leaves, or takes them one folder further.
  const move = (turn: number) => {
    const leaf = leaves[(turn * 7) % leaves.length] as (typeof leaves)[0];
    return leaf.moveTo({
      parent: folders[(folders.findIndex((id) => id.equals(leaf.parentId)) + 1) % FOLDERS] ?? null,
    });
  };
  const calls =
    (count: number, call: (turn: number) => Promise<unknown>): Trial =>
    (round) => ({
      work: () => Promise.all(times(count, (index) => call(round * count + index))),
      check: (nodes: { treeInfo: { depth: number } }[]) => assert(nodes.every(({ treeInfo }) => treeInfo.depth === 1)),
    });
  return {
    'A move': [100, calls(1, move)],
    [`${AT_ONCE} moves at once`]: [7, calls(AT_ONCE, move)],
    'An append': [150, calls(1, () => append(0))],
    [`${AT_ONCE} appends at once`]: [7, calls(AT_ONCE, append)],
  };
}

export function pairRow(server: string, call: string, { before, after }: Record<string, Timing>): string {
  assert(before && after);
  const cell = ({ median, commands }: Timing) => `${Number(median.toPrecision(3))} (${commands})`;
  return `| ${server} | ${call} | ${cell(before)} | ${cell(after)} | ${(after.median / before.median).toPrecision(3)} |`;
}

/** Copies the first entry on the server, as the calls that would make so many take too long. */
async function withEntries(connection: Connection, name: string, count: number): Promise<Trial> {
  const Model = await treeModel(connection, name, { history: true });
  await Model.create({ name: 'root' });
  const entries = connection.collection(`${name}_tree_history`);
  const copies = [
    { $set: { copy: { $range: [1, count] } } },
    { $unwind: '$copy' },
    { $set: { _id: '$copy', seq: { $add: ['$seq', '$copy'] }, copy: '$$REMOVE' } },
    { $merge: { into: entries.collectionName, whenMatched: 'fail' } },
  ];
  await entries.aggregate([{ $limit: 1 }, ...copies]).toArray();
  return () => ({ work: () => Model.getHistory(), check: (found: unknown[]) => assert.equal(found.length, 100) });
}

export async function historyCosts(connection: Connection, server: string, withMillion = false): Promise<string[]> {
  progress(`history, ${server}`);
  const before = await trialsOn(await treeModel(connection, 'unrecorded'));
  const after = await trialsOn(await treeModel(connection, 'recorded', { history: true }));
  const rows: string[] = [];
  for (const [call, [rounds, trial]] of Object.entries(before)) {
    const trials = { before: trial, after: after[call]?.[1] as Trial };
    rows.push(pairRow(server, call, await interleave(connection, trials, { rounds, warmUps: Math.ceil(rounds / 5) })));
    progress(`${rows.at(-1)}`);
  }
  if (server !== 'standalone') return rows;
  const count = withMillion ? 1_000_000 : 100_000;
  const reads = {
    before: await withEntries(connection, 'short', 100),
    after: await withEntries(connection, 'long', count),
  };
  const call = `\`getHistory()\` of 100 entries stored, and of ${count.toLocaleString('en')}`;
  return [...rows, pairRow(server, call, await interleave(connection, reads, { rounds: 100, warmUps: 20 }))];
}

/** Undefined if nothing was measured. */
export function pairTable(rows: readonly string[]): string | undefined {
  const head = ['| Server | Calls | First, ms | Second, ms | Ratio |', '| --- | --- | --- | --- | --- |'];
  return rows.length > 0 ? [...head, ...rows].join('\n') : undefined;
}
