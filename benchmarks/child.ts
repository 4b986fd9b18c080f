/** The work that needs a process of its own: with a capped heap, or as one of several writers. */
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { CONTENDERS, type Create } from './contenders.js';
import { time } from './measure.js';
import { connect, type Nodes, treeModel } from './setup.js';
import { type Forest, realTrees } from './trees.js';

const WARM_UP_MS = 5000;

const { uri, job, name, ...input } = JSON.parse(process.argv[2] as string);
const connection = await connect(uri);

/** The time taken, and by how many megabytes the live heap grew on the way. */
async function withHeap(work: () => Promise<unknown>) {
  const live = () => {
    globalThis.gc?.();
    return process.memoryUsage().heapUsed / 2 ** 20;
  };
  const before = live();
  let peak = before;
  const sampler = setInterval(() => {
    peak = Math.max(peak, live());
  }, 200);
  const [milliseconds] = await time(work);
  clearInterval(sampler);
  return { milliseconds, megabytes: Math.max(peak, live()) - before };
}

async function wholeTree(Model: Nodes) {
  const [big, other] = await Model.getRoots();
  assert(big && other);
  await other.moveUp();
  const move = await withHeap(() => big.moveTo({ parent: other }));
  const expected = { ok: true, checked: await Model.countDocuments(), problems: [] };
  const [verify, report] = await time(() => Model.verifyTree());
  assert.deepEqual(report, expected);
  await Model.collection.updateMany({}, { $unset: { treeInfo: 1 } });
  const [rebuild, rebuilt] = await time(() => Model.rebuildTree());
  assert.deepEqual(rebuilt, { checked: expected.checked, changed: expected.checked, problems: [] });
  assert.deepEqual(await Model.verifyTree(), expected);
  return { move: move.milliseconds, moveMegabytes: move.megabytes, verify, rebuild };
}

/** Each caller appends and moves leaves by turns, for a fixed time. */
async function write(Model: Nodes, { shop, seconds, callers }: Record<'shop' | 'seconds' | 'callers', number>) {
  const parents = await Model.getRoots({ scope: { shop } });
  process.send?.('ready');
  await once(process, 'message');
  const times: number[] = [];
  const start = performance.now() + WARM_UP_MS;
  const end = start + seconds * 1000;
  let writes = 0;
  const timed = async (work: () => Promise<unknown>) => {
    const [milliseconds] = await time(work);
    writes++;
    if (performance.now() > start && performance.now() <= end) times.push(milliseconds);
  };
  const caller = async () => {
    while (performance.now() < end) {
      const [from, to] = [parents[writes % 7], parents[7 + (writes % 3)]];
      const node = new Model({ name: 'new', parent: from });
      await timed(() => node.save());
      await timed(() => node.set({ parent: to }).save());
    }
  };
  await Promise.all(Array.from({ length: callers }, caller));
  return { writes, timed: times.length, slowest: Math.max(0, ...times) };
}

/** Nothing is warmed up: no code has been compiled, and the plugin has yet to look at its collection. */
async function firstImport({ contender, rows }: { contender: string; rows: number }) {
  const forests = await realTrees(process.env.TREE_DATA_DIR, rows);
  const { roots } = forests.find((forest) => forest.name === name) as Forest;
  const { Model, load } = await (CONTENDERS[contender] as Create)(connection, 'first');
  const [milliseconds] = await time(() => load(roots));
  assert.equal(await Model.countDocuments(), rows);
  await Model.collection.drop();
  return milliseconds;
}

async function deleteAndRestore(Model: Nodes) {
  const [[big], size] = [await Model.getRoots(), await Model.countDocuments()];
  assert(big);
  const [remove] = await time(() => big.deleteOne());
  const [restore] = await time(() => Model.restoreFromTrash(big));
  assert.deepEqual(await Model.verifyTree(), { ok: true, checked: size, problems: [] });
  return { remove, restore };
}

async function adopt(Model: Nodes) {
  const [milliseconds, result] = await time(() => Model.rebuildTree());
  const size = await Model.countDocuments();
  assert.deepEqual(result, { checked: size, changed: size, problems: [] });
  return milliseconds;
}

const jobs = {
  adopt: async () => adopt(await treeModel(connection, name)),
  deleteAndRestore: async () => deleteAndRestore(await treeModel(connection, name, { trash: true })),
  write: async () => write(await treeModel(connection, name, { scope: 'shop' }), input),
  wholeTree: async () => wholeTree(await treeModel(connection, name)),
  firstImport: () => firstImport(input),
};
const result = await jobs[job as keyof typeof jobs]();
await connection.close();
process.send?.(result, () => process.exit());
