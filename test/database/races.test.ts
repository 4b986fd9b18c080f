import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { flat } from '../support/checker.js';
import { codeOf, isStress, keyOf, names, times, useDatabase } from '../support/harness.js';
import { expectNothingLost, race, startWriter, WRITER_FIELDS } from '../support/processes.js';

const db = useDatabase();

test('200 creates at once all succeed, in order, and a bad one among them fails alone', async () => {
  const Node = await db.compile(db.schema({}, { size: { type: Number, max: 1 } }).index({ name: 1 }, { unique: true }));
  const parent = await Node.create({ name: 'R' });
  const bad = { 50: { name: 'R' }, 100: { size: 2 }, 150: { parent: new Node() } };
  let outcomes;
  const sent = await db.commands(async () => {
    outcomes = await Promise.allSettled(
      times(200, (index) => Node.create({ name: index, parent, size: 1, ...bad[index] })),
    );
  });
  const failures = outcomes.flatMap(({ reason }, index) => (reason ? [[index, reason.code ?? reason.name]] : []));
  expect(failures).toEqual([
    [50, 11000],
    [100, 'ValidationError'],
    [150, 'TREE_NODE_NOT_FOUND'],
  ]);
  expect(outcomes[50].reason.keyValue).toEqual({ name: 'R' });
  const saved = outcomes.flatMap(({ value }) => value ?? []);
  expect([await db.shape(Node), new Set(saved.map(keyOf)).size]).toEqual([`R(${names(saved)})`, 197]);
  expect(sent.length).toBeLessThan(400);
});

test('50 roots at once from five connections, in a collection that does not exist yet', async () => {
  const schema = db.schema({}, {}, { autoCreate: false, autoIndex: false });
  const models = [];
  for (const connection of await Promise.all(times(5, () => db.connect())))
    models.push(await db.compile(schema, { connection, collection: 'roots' }));
  const roots = await Promise.all(times(50, (index) => models[index % 5].create({})));
  expect(roots.map((root) => root.treeInfo.nv).sort((a, b) => a - b)).toEqual(times(50, (index) => index + 1));
  expect(await db.tree(models[0])).toHaveLength(50);
});

test('of A under B and B under A at once, exactly one succeeds', async () => {
  const One = await db.model();
  const Other = await db.compile(db.schema(), {
    connection: await db.connect(),
    collection: One.collection.collectionName,
  });
  for (let round = 0; round < 10; round++) {
    await db.clear(One);
    const { A, B } = await db.plant(One, 'A,B');
    const outcomes = await Promise.allSettled([
      One.updateOne({ name: 'A' }, { parent: B }),
      Other.updateOne({ name: 'B' }, { parent: A }),
    ]);
    expect(outcomes.flatMap(({ reason }) => reason?.code ?? [])).toEqual(['TREE_CYCLE']);
    expect(await db.shape(One)).toBe(outcomes[0].reason ? 'A(B)' : 'B(A)');
  }
});

test('a writer gives up after lockTimeoutMs, in this process or another, and then finds the tree free', async () => {
  const gate = {};
  const entered = new Promise((enter) => {
    gate.enter = enter;
  });
  const beforeMove = () => new Promise((open) => gate.enter(open));
  const Slow = await db.model({ beforeMove });
  const collection = Slow.collection.collectionName;
  const rivals = [];
  for (const connection of [db.connection, await db.connect()])
    rivals.push(await db.compile(db.schema({ lockTimeoutMs: 100 }), { connection, collection }));
  const slow = Slow.create({ name: 'slow' });
  const open = await entered;
  const codes = await Promise.all(
    rivals.flatMap((Rival) => [() => Rival.create({}), () => Rival.create({}), () => Rival.deleteMany({})].map(codeOf)),
  );
  expect(codes).toEqual(times(6, () => 'TREE_BUSY'));
  // Appends that wait together give up together, and do not each try the lock in turn.
  const sent = await db.commands(() => Promise.all(times(200, () => codeOf(() => rivals[1].create({})))), rivals[1].db);
  expect(sent.length).toBeLessThan(200);
  open();
  await slow;
  for (const Rival of rivals) await Rival.create({ name: 'next' });
  expect(await db.shape(Slow)).toBe('slow,next,next');
});

test('inserts that ask for a place take their turn as they came, however busy other writers are', async () => {
  const Node = await db.model();
  const { a } = await db.plant(Node, 'a,b');
  let [isDone, sorts] = [false, 0];
  const rivals = times(3, async () => {
    for (; !isDone; sorts++) await Node.sortRoots('name');
  });
  await Promise.all(times(20, (name) => new Node({ name }).moveTo({ parent: a, index: -1 })));
  isDone = true;
  await Promise.all(rivals);
  expect([await db.shape(Node), sorts < 20]).toEqual([`a(${times(20, String)}),b`, true]);
});

test.each(isStress ? [0, 2, 4] : [2])(
  'four processes, %i of them with gaps, damage nothing and lose nothing, and verifyTree raises no false alarm meanwhile',
  async (withGaps) => {
    const writes = isStress ? 500 : 75;
    const Node = await db.model({}, WRITER_FIELDS);
    const reports = race(db, Node, writes, (seed) => ({ options: { gaps: seed <= withGaps } }));
    const alarms = [];
    let checks = 0;
    for (; (await Promise.race([reports, sleep(500)])) === undefined; checks++)
      alarms.push(...(await Node.verifyTree()).problems);
    expect([alarms, checks > 0]).toEqual([[], true]);
    const { created, stored } = await expectNothingLost(db, Node, await reports);
    expect(created).toBeGreaterThan(writes);
    expect(stored).toBeGreaterThan(writes / 2);
  },
  900_000,
);

test('control: the same race does damage without the lock', async () => {
  // A short race can be lucky.
  let Node;
  for (let round = 0; round < 6 && (!Node || (await Node.verifyTree()).ok); round++) {
    Node = await db.model({}, WRITER_FIELDS);
    const reports = await race(db, Node, 60, () => ({ withoutLock: true }));
    expect(reports.every(({ result }) => result.created.length > 0)).toBe(true);
  }
  await expect(db.tree(Node)).rejects.toMatchObject({ name: 'AssertionError' });
  expect((await Node.verifyTree()).ok).toBe(false);
});

test('a large move finishes while other processes keep appending inside it', async () => {
  const Node = await db.model({}, WRITER_FIELDS);
  const size = isStress ? 20_000 : 3000;
  await Node.insertMany([
    { _id: 'target' },
    ...times(size, (index) => ({ _id: `n${index}`, parentId: index ? `n${Math.floor((index - 1) / 10)}` : null })),
  ]);
  const writers = ['p', 'q'].map((prefix) =>
    startWriter(db, Node, { job: 'appendUntilStopped', parents: ['n0', 'n5', 'n500'], prefix, limit: 50_000 }),
  );
  while ((await Node.countDocuments({ _id: ['p5', 'q5'] })) < 2) await sleep(20);
  await Node.updateOne({ _id: 'n0' }, { parent: 'target' });
  for (const { child } of writers) child.send('stop');
  const [p, q] = (await Promise.all(writers.map(({ done }) => done))).map(({ result }) => result);
  const roots = await db.tree(Node);
  expect([roots.length, flat(roots).length, Math.max(p, q) < 50_000]).toEqual([1, 1 + size + p + q, true]);
});

test('twenty racing findOrCreateByPath calls from two processes leave three nodes', async () => {
  const Node = await db.model({}, WRITER_FIELDS);
  const writers = times(2, () =>
    startWriter(db, Node, { job: 'findOrCreate', path: ['a', 'b', 'c'], callers: 10, startAt: Date.now() + 1500 }),
  );
  const ids = (await Promise.all(writers.map(({ done }) => done))).flatMap(({ result }) => result);
  expect([await db.shape(Node), ids.length, new Set(ids).size]).toEqual(['a(b(c))', 20, 1]);
});
