/** What the `trash` option and `applyMoves` cost, each beside the call that it is to be compared with. */
import assert from 'node:assert/strict';
import type { Connection } from 'mongoose';
import { pairRow } from './history.js';
import { interleave, type Trial } from './measure.js';
import { nextMessage, startChild } from './scale.js';
import { applyMoves, type Nodes, progress, treeModel } from './setup.js';
import { bushy } from './trees.js';

const [SUBTREE, LARGE, COPY] = [10_000, 200_000, 100_000];
const count = (size: number) => size.toLocaleString('en');

function deleting(Model: Nodes): Record<string, [rounds: number, Trial]> {
  const emptied = async () => assert.equal(await Model.countDocuments({ 'treeInfo.depth': 1 }), 0);
  const leaf: Trial = async () => {
    const [, node] = await Model.create([{ name: 'neighbour' }, { name: 'leaf' }]);
    return {
      work: async () => node?.deleteOne(),
      check: async () => assert(!(await Model.exists({ _id: node?._id }))),
    };
  };
  const subtree: Trial = async () => {
    const { roots } = bushy(SUBTREE + 1);
    await Model.importTree(roots);
    return { work: () => Model.deleteOne({ _id: roots[0]?._id }), check: emptied };
  };
  return {
    "A leaf's delete, without a trash and with one": [100, leaf],
    [`The same for ${count(SUBTREE)} nodes`]: [5, subtree],
  };
}

function restoring(Model: Nodes): Record<string, Trial> {
  const trial =
    (isRestore: boolean): Trial =>
    async () => {
      await Model.deleteMany({}, { trash: false });
      const top = bushy(SUBTREE + 1).roots.slice(0, 1);
      if (isRestore) await Model.importTree(top).then(() => Model.deleteMany({}));
      return {
        work: () => (isRestore ? Model.restoreFromTrash(top[0]?._id as never) : Model.importTree(top)),
        check: async () => assert.equal(await Model.countDocuments(), SUBTREE),
      };
    };
  return { before: trial(false), after: trial(true) };
}

async function listing(connection: Connection, name: string, size: number): Promise<Trial> {
  const Model = await treeModel(connection, name, { trash: true });
  const batch = Math.min(size, 50_000);
  for (let made = 0; made < size; made += batch) {
    await Model.insertMany(
      Array.from({ length: batch }, () => ({ name: 'leaf' })),
      { lean: true },
    );
    await Model.deleteMany({});
  }
  return () => ({ work: () => Model.getTrash(), check: (items: unknown[]) => assert.equal(items.length, 100) });
}

async function replaying(connection: Connection): Promise<Record<string, Trial>> {
  const Model = await treeModel(connection, 'copied');
  await Model.importTree(bushy(COPY).roots);
  const [leaf] = await Model.getLeaves().limit(1);
  let roots = await Model.getTree({ lean: true });
  const places = [leaf?.parentId, roots[1]?._id].map((parentId) => ({ parentId, afterId: null }));
  return {
    before: () => ({
      work: () => Model.getTree({ lean: true }),
      check: (found: unknown[]) => assert.equal(found.length, 2),
    }),
    after: (round) => ({
      work: async () => {
        ({ roots } = applyMoves(roots, [
          { id: leaf?._id, from: places[round % 2] ?? null, to: places[1 - (round % 2)] ?? null },
        ]));
      },
      check: () => assert.equal(roots[1]?.children.length, 1 - (round % 2)),
    }),
  };
}

export async function trashCosts(connection: Connection, uri: string, server: string, withMillion = false) {
  const rows: string[] = [];
  const add = async (call: string, trials: Record<string, Trial>, rounds: number) => {
    rows.push(pairRow(server, call, await interleave(connection, trials, { rounds, warmUps: Math.ceil(rounds / 5) })));
    progress(`${rows.at(-1)}`);
  };
  const Trashing = await treeModel(connection, 'trashing', { trash: true });
  const [before, after] = [deleting(await treeModel(connection, 'deleting')), deleting(Trashing)];
  for (const [call, [rounds, trial]] of Object.entries(before))
    await add(call, { before: trial, after: after[call]?.[1] as Trial }, rounds);
  await add(`An import of ${count(SUBTREE)} nodes, and their restore`, restoring(Trashing), 5);

  await (await treeModel(connection, 'large')).importTree(bushy(LARGE + 1).roots);
  const capped = await nextMessage<Record<'remove' | 'restore', number>>(
    startChild({ uri, job: 'deleteAndRestore', name: 'large' }),
  );
  rows.push(
    `| ${server} | The delete of ${count(LARGE)} nodes, and their restore, in a heap of 256 MB | ${Math.round(capped.remove)} | ${Math.round(capped.restore)} | |`,
  );
  progress(`${rows.at(-1)}`);
  if (server !== 'standalone') return rows;

  const size = withMillion ? 1_000_000 : 100_000;
  const lists = { before: await listing(connection, 'few', 100), after: await listing(connection, 'many', size) };
  await add(`\`getTrash()\` of 100 items stored, and of ${count(size)}`, lists, 100);
  await add(`Loading ${count(COPY)} nodes again, and \`applyMoves\` of one move`, await replaying(connection), 5);
  return rows;
}
