/** The work that needs a process of its own: with a capped heap, or as one of several writers. */
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { time } from './measure.js';
import { connect, type Nodes, treeModel } from './setup.js';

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

/** Appends and moves leaves by turns, for a fixed time. */
async function write(Model: Nodes, { shop, seconds }: { shop: number; seconds: number }) {
  const parents = await Model.getRoots({ scope: { shop } });
  process.send?.('ready');
  await once(process, 'message');
  const times: number[] = [];
  for (const end = performance.now() + seconds * 1000; performance.now() < end; ) {
    const [from, to] = [parents[times.length % 7], parents[7 + (times.length % 3)]];
    const node = new Model({ name: 'new', parent: from });
    times.push((await time(() => node.save()))[0], (await time(() => node.set({ parent: to }).save()))[0]);
  }
  return { writes: times.length, slowest: Math.max(...times) };
}

const result =
  job === 'write'
    ? await write(await treeModel(connection, name, 'shop'), input)
    : await wholeTree(await treeModel(connection, name));
await connection.close();
process.send?.(result, () => process.exit());
