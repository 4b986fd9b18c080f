/** What only a process of its own can show: pipes, a terminal and Ctrl-C. */
import { spawnSync } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { beforeAll, expect, test } from 'vitest';
import { checkTree, flat } from '../support/checker.js';
import { times, useDatabase } from '../support/harness.js';
import { expireLocks } from '../support/processes.js';
import { bundle, commandLineOn, start, uriOf, useFiles } from './support.js';

const db = useDatabase();
const fileOf = useFiles();
const SIZE = 1200;
const name = (index) => `${index}`.padStart(200, '0');
const CSV = `id,parent,name\n${times(SIZE, (index) => `${index + 1},${Math.floor(index / 10)},${name(index)}`).join('\n')}`;
let bin;
let large;

beforeAll(async () => {
  bin = await bundle();
  large = commandLineOn(db);
  await large(`import ${fileOf(CSV)}`);
});

const print = () => `node "${bin}" print --collection ${large.collection}`;

test('print | head ends quietly', async () => {
  const { done } = start(db, ['bash', '-c', `set -o pipefail; ${print()} | head -n 1`]);
  expect(await done).toMatchObject({ status: 0, out: `${name(0)}\n`, err: '' });
});

const hasTerminal = spawnSync('script', ['--version']).stdout?.includes('util-linux');

test.runIf(hasTerminal)('on a terminal, print shows a bar for a file, and none for a pipe', async () => {
  const shown = async (tail) => (await start(db, ['script', '-qec', `${print()} ${tail}`, '/dev/null']).done).out;
  const [forFile, forPipe] = await Promise.all([shown(`> ${fileOf('', 'printed')}`), shown('| wc -l')]);
  expect(forFile).toMatch(/Printing \[[=-]+\] \d+% [\d,]+\/1,200/);
  expect(forPipe.trim()).toBe(`${SIZE}`);
});

/**
 * Presses Ctrl-C in the middle of a command, and then lets an application write. `hold` writes in a transaction that
 * stays open, which keeps the command from finishing first.
 */
async function interrupt(Model, args, { hold, isHalfway }) {
  const session = await db.connection.startSession();
  session.startTransaction();
  await hold({ session });
  const uri = `${uriOf(db)}&appName=writer`;
  const { child, done } = start(db, ['node', bin, ...args, '--collection', Model.collection.name, '--uri', uri]);
  while (child.exitCode === null && !(await isHalfway())) await sleep(20);
  child.kill('SIGINT');
  expect(await done).toMatchObject({ signal: 'SIGINT', out: '' });

  await session.endSession();
  const running = [{ $currentOp: {} }, { $match: { appName: 'writer', ns: { $regex: db.dbName } } }];
  while (await db.admin.aggregate(running).next()) await sleep(20);
  await expireLocks(db, Model);
  await Model.create({ name: 'next', code: 'next' });
  return flat(checkTree(await db.docs(Model))).filter(({ name }) => name !== 'next');
}

test('Ctrl-C in an import leaves all of it or none', async () => {
  const Model = await db.model({}, { code: { type: String, unique: true } });
  const nodes = await interrupt(Model, ['import', fileOf(CSV)], {
    hold: (options) => Model.collection.insertOne({ code: '999' }, options),
    isHalfway: () => db.collection(Model).findOne(),
  });
  expect([0, SIZE]).toContain(nodes.length);
});

test('Ctrl-C in a rebuild leaves a tree that the next write completes', async () => {
  const Model = await db.compile(db.schema(), { collection: large.collection });
  const nodes = await interrupt(Model, ['rebuild', '--order', '-name'], {
    hold: (options) => Model.collection.updateOne({ code: '999' }, { $set: { isHeld: true } }, options),
    isHalfway: () => large.raw.findOne({ code: '1', 'treeInfo.nv': 10 }),
  });
  expect(nodes).toHaveLength(SIZE);
  for (const { children } of nodes) {
    const names = children.map((child) => child.name);
    expect(names).toEqual(names.toSorted().reverse());
  }
});
