/** Races and kills while chunks migrate, and while primaries step down. */
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { flat } from '../support/checker.js';
import { isStress, times, useDatabase } from '../support/harness.js';
import { DELETE, killAtEachStep, MOVE, options, START, SYNC } from '../support/kills.js';
import { expectNothingLost, expireLocks, race, WRITER_FIELDS } from '../support/processes.js';
import { CLUSTER, disturbed, moveChunk, shard } from '../support/sharding.js';

const LOCKS = [
  ['in transactions', true],
  ['under the lease', false],
];
const KILLED = isStress ? [MOVE, DELETE, SYNC] : [MOVE];

async function expectAllOrNothing(db, Node, transactions, { afterKill, meanwhile }) {
  for (const [name, task, after] of KILLED) {
    const locked = { ...task, options: { ...options, transactions } };
    const { outcomes, error } = await killAtEachStep(db, Node, locked, afterKill, meanwhile);
    expect([error, [...new Set(outcomes)]], name).toEqual([undefined, [START, after]]);
  }
}

describe.each(LOCKS)('while chunks migrate, %s', (_, transactions) => {
  const db = useDatabase({ server: CLUSTER });
  const backAndForth = (Node, find) => (count) => moveChunk(db, Node, find, count % 2 ? 'two' : 'one');

  test('four processes damage nothing and lose nothing', async () => {
    const Node = await db.model({}, WRITER_FIELDS);
    await shard(db, Node, { key: { _id: 1 }, middle: { _id: '3' }, records: 'one' });
    const run = () => race(db, Node, isStress ? 200 : 30, () => ({ options: { transactions } }));
    const { result, disturbances } = await disturbed(backAndForth(Node, { _id: '3' }), run);
    expect((await expectNothingLost(db, Node, result)).stored).toBeGreaterThan(15);
    expect(disturbances).toBeGreaterThan(1);
  });

  test('large moves reach every row', async () => {
    const Node = await db.model({ transactions }, { _id: Number });
    await db.admin.command({ shardCollection: `${db.dbName}.${Node.collection.name}`, key: { _id: 1 } });
    for (const _id of [1000, 1010])
      await db.admin.command({ split: `${db.dbName}.${Node.collection.name}`, middle: { _id } });
    await moveChunk(db, Node, { _id: 0 }, 'one');
    await moveChunk(db, Node, { _id: 1010 }, 'two');
    await Node.insertMany([
      { _id: -1 },
      ...times(1500, (_id) => ({ _id, parentId: _id ? Math.floor((_id - 1) / 10) : null })),
    ]);
    let migrations = 0;
    const migrate = (count) => backAndForth(Node, { _id: 1000 })(count).then(() => migrations++);
    await disturbed(migrate, async () => {
      for (let round = 0; migrations < (isStress ? 30 : 5); round++) {
        await Node.updateOne({ _id: 0 }, { parent: round % 2 ? null : -1 });
        expect(flat(await db.tree(Node))).toHaveLength(1501);
      }
    });
  });

  test('a writer that is killed at each step leaves its change whole or undone', async () => {
    const Node = await db.model(options, WRITER_FIELDS);
    await shard(db, Node, { key: { shop: 1, _id: 1 }, middle: { shop: 'A', _id: 'x' }, records: 'one' });
    let count = 0;
    // A writer takes about this long to start.
    const meanwhile = () => sleep(300).then(() => backAndForth(Node, { shop: 'A', _id: 'x' })(count++));
    await expectAllOrNothing(db, Node, transactions, { meanwhile });
  });
});

describe('a set of three', () => {
  const db = useDatabase({ server: { topology: 'replica set', members: 3, parameters: { enableTestCommands: 1 } } });
  const stepDown = () => db.admin.command({ replSetStepDown: 2, secondaryCatchUpPeriodSecs: 1, force: true });

  describe.each(LOCKS)('whose primaries step down, %s', (_, transactions) => {
    test('four processes damage nothing, and lose no write that a majority acknowledged', async () => {
      const Node = await db.model({}, WRITER_FIELDS);
      const run = () => race(db, Node, isStress ? 200 : 40, () => ({ options: { transactions }, deletes: false }));
      const { result, disturbances } = await disturbed(stepDown, run, 2500);
      await expireLocks(db, Node);
      await Node.create({ _id: 'next' });
      const stored = new Set(flat(await db.tree(Node)).map(({ id }) => id));
      const created = result.flatMap((report) => report.result.created);
      expect([created.filter((id) => !stored.has(id)), created.length > 40, disturbances > 1]).toEqual([
        [],
        true,
        true,
      ]);
    });

    test('a writer that is killed at each step leaves its change whole or undone', async () => {
      const Node = await db.model(options, WRITER_FIELDS);
      await expectAllOrNothing(db, Node, transactions, { afterKill: stepDown });
    });
  });

  test('a rebuild under w: 1 does not report success for a batch that a failover takes back', async () => {
    const Node = await db.compile(db.schema({}, { _id: Number }), { connection: await db.connect({ w: 1 }) });
    await Node.insertMany(
      times(3500, (_id) => ({ _id })),
      { writeConcern: { w: 3 } },
    );
    const { hosts, primary } = await db.admin.command({ hello: 1 });
    const adminOf = async (host) => (await db.direct(`mongodb://${host}`, { directConnection: true })).db('admin');
    const secondaries = await Promise.all(hosts.filter((host) => host !== primary).map(adminOf));
    const replicate = (mode) =>
      Promise.all(secondaries.map((admin) => admin.command({ configureFailPoint: 'stopReplProducer', mode })));
    const old = await adminOf(primary);
    let failover;
    const failOver = async () => {
      // The old primary has the second batch, and nobody else.
      while (
        !(await old.client.db(db.dbName).collection(Node.collection.name).findOne({ _id: 1500, 'treeInfo.nv': 2000 }))
      )
        await sleep(20);
      await old.command({ replSetStepDown: 30, force: true });
      while (
        !(await Promise.all(secondaries.map((admin) => admin.command({ hello: 1 })))).some(
          (hello) => hello.primary === hello.me,
        )
      )
        await sleep(50);
      await replicate('off');
    };
    const onProgress = async ({ checked }) => {
      if (checked !== 1000 || failover) return;
      await replicate('alwaysOn');
      // A fetch that is under way still brings what is written next.
      await old.client
        .db(db.dbName)
        .collection('other')
        .insertOne({}, { writeConcern: { w: 1 } });
      await sleep(200);
      failover = failOver();
    };
    const outcome = await Node.rebuildTree({ order: '-_id', onProgress }).then(
      () => 'done',
      () => 'failed',
    );
    await failover;
    if (outcome === 'failed') await Node.updateOne({ _id: 0 }, { parent: null });
    expect((await db.tree(Node)).map(({ id }) => Number(id))).toEqual(times(3500, (index) => 3499 - index));
  });
});
