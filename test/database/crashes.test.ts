import { setTimeout as sleep } from 'node:timers/promises';
import { BSON } from 'mongodb';
import { describe, expect, test } from 'vitest';
import { flat } from '../support/checker.js';
import { hasTransactions, isStress, keyOf, times, useDatabase } from '../support/harness.js';
import {
  CARRY,
  calls,
  DELETE,
  killAtEachStep,
  MANY,
  MORE,
  MOVE,
  NEWER,
  nextWrites,
  options,
  plant,
  row,
  SHIFT,
  START,
  SYNC,
  shapes,
  TRASH,
} from '../support/kills.js';
import { expireLocks, startWriter, WRITER_FIELDS } from '../support/processes.js';

// A server of its own, because the dead writers' transactions are killed by their application name.
const db = useDatabase({ server: {} });

/** Each change is made without a history. Under stress it is made with one too, and otherwise only the move is. */
const withHistory = ([name, task, after]) => [
  [name, task, after, false],
  ...(isStress || task === MOVE[1] ? [[`${name}, with a history`, task, after, true]] : []),
];

describe('a writer is killed at each step', () => {
  test.each(
    (isStress ? [MOVE, SHIFT, DELETE, ...MORE, ...NEWER] : [MOVE, hasTransactions ? SYNC : DELETE]).flatMap(
      withHistory,
    ),
  )('of %s', async (_, task, after, history) => {
    const Node = await db.model({ ...options, history }, WRITER_FIELDS);
    const { outcomes, error, sent } = await killAtEachStep(db, Node, task);
    expect([error, [...new Set(outcomes)]]).toEqual([undefined, [START, after]]);
    // One kill for each command of the change.
    expect([outcomes.length - 1, sent.length >= 5]).toEqual([sent.length, true]);
    expect(await db.records(Node).countDocuments({ note: { $exists: true } })).toBe(0);
  });

  test.each(isStress ? TRASH : TRASH.slice(0, 1))('of %s', async (_, task, expected) => {
    const Node = await db.model({ ...options, history: true, trash: true }, WRITER_FIELDS);
    const { outcomes, error } = await killAtEachStep(db, Node, task);
    expect([error, outcomes.filter((outcome, index) => outcome !== outcomes[index - 1])]).toEqual([
      undefined,
      expected,
    ]);
  });

  test.runIf(isStress)('of a move that a unique index makes impossible, and of its undoing', async () => {
    const Node = await db.compile(db.schema(options, WRITER_FIELDS).index({ shop: 1, name: 1 }, { unique: true }));
    const task = { job: 'calls', calls: [['updateOne', { _id: 'z2' }, { name: 'z' }], CARRY[1].calls[0]] };
    const { outcomes, error } = await killAtEachStep(db, Node, task);
    expect([error, [...new Set(outcomes)]]).toEqual([11000, [START.replace('z2', 'z')]]);
  });

  // A rebuild takes the lease on every server.
  test.runIf(isStress || !hasTransactions)(
    'of a rebuild that a unique index refuses for its second orphan, and no two nodes share a key',
    async () => {
      const Node = await db.compile(
        db.schema(options, WRITER_FIELDS).index({ parentId: 1, name: 1 }, { unique: true }),
      );
      const task = {
        options,
        ...calls('rebuildTree', { scope: { shop: 'A' }, orphans: 'makeRoots' }),
        signal: 'SIGKILL',
      };
      const outcomes = new Set();
      for (let afterCommand = 1, isKilled = true; isKilled; afterCommand++) {
        await plant(db, Node);
        // The first orphan is to be the third root, which U is until it is rekeyed too.
        await Node.create(row('U', null));
        await db.collection(Node).deleteOne({ _id: 'R' });
        await db.collection(Node).updateOne({ _id: 'b' }, { $set: { name: 'S' } });
        const { signal, error } = await startWriter(db, Node, { ...task, afterCommand }).done;
        isKilled = Boolean(signal);
        await expireLocks(db, Node);
        await Node.create(row('next', 'S'));
        const rows = await db.docs(Node, { shop: 'A' });
        expect([error, new Set(rows.map(keyOf)).size]).toEqual([isKilled ? undefined : 11000, 10]);
        const { problems } = await Node.verifyTree();
        outcomes.add(`${problems.flatMap(({ kind, id }) => (kind === 'missing-parent' ? id : [])).sort()}`);
      }
      expect([...outcomes]).toEqual(['a,b,c', 'b,c']);
      expect(await db.records(Node).countDocuments({ note: { $exists: true } })).toBe(0);
    },
  );

  test.runIf(isStress)('and so is the writer that comes to clear up', async () => {
    const Node = await db.model(options, WRITER_FIELDS);
    let round = 0;
    const { outcomes } = await killAtEachStep(db, Node, MANY[1], async () => {
      const task = { options, ...calls('updateOne', { _id: 'R' }, { parent: null }) };
      await startWriter(db, Node, { ...task, signal: 'SIGKILL', afterCommand: 3 + (round++ % 7) }).done;
      await expireLocks(db, Node);
    });
    expect([...new Set(outcomes)]).toEqual([START, MANY[2]]);
  });
});

describe.skipIf(hasTransactions)('a lease', () => {
  /** The ordinals of the commands by which a task writes nodes. */
  async function nodeWrites(Node, task) {
    const ordinals = [];
    await plant(db, Node);
    const { sent } = await startWriter(db, Node, { options, ...task }).done;
    for (const [index, { commandName, collection }] of sent.entries()) {
      if (['update', 'delete', 'insert'].includes(commandName) && collection === Node.collection.collectionName)
        ordinals.push(index + 1);
    }
    return ordinals;
  }

  test.each([SHIFT, DELETE])(
    'late writes of %s match nothing, even once the tree is back as it was',
    async (_, task) => {
      const Node = await db.model(options, WRITER_FIELDS);
      const ordinals = await nodeWrites(Node, task);
      expect(ordinals.length).toBeGreaterThanOrEqual(2);
      for (const ordinal of ordinals) {
        await plant(db, Node);
        const { sent } = await startWriter(db, Node, { options, ...task, signal: 'SIGKILL', beforeCommand: ordinal })
          .done;
        await expireLocks(db, Node);
        await nextWrites(Node);
        if (!(await Node.exists({ _id: 'a' })))
          await Node.insertMany([row('a', 'R'), row('x', 'a'), row('y', 'x'), row('z', 'a')]);
        await Node.hydrate({ _id: 'a' }).setPosition(3, 2).save();
        const before = await db.docs(Node);
        const reply = await db.native.command(BSON.EJSON.parse(sent.at(-1).json, { relaxed: false }));
        expect([reply.n, reply.writeErrors, await db.docs(Node)]).toEqual([0, undefined, before]);
      }
    },
  );

  test('holders that were paused past it notice, and their changes happen once', async () => {
    const [, task, after] = MOVE;
    const ordinals = await nodeWrites(await db.model(options, WRITER_FIELDS), task);
    const pauses = [ordinals[0] - 2, ordinals[0] - 1, ...ordinals].map(async (afterCommand) => {
      const Node = await db.model(options, WRITER_FIELDS);
      await plant(db, Node);
      const { child, firstMessage, done } = startWriter(db, Node, {
        options,
        ...task,
        signal: 'SIGSTOP',
        afterCommand,
      });
      await firstMessage;
      await Node.create(row('new', 'x'));
      child.kill('SIGCONT');
      return [(await done).error, await shapes(db, Node)];
    });
    for (const outcome of await Promise.all(pauses)) expect(outcome).toEqual([undefined, after.replace('y', 'y,new')]);
  });

  test('is renewed during long work', async () => {
    let calls = 0;
    const Slow = await db.model({ beforeMove: () => calls++ === 0 && sleep(6000) });
    const Rival = await db.compile(db.schema(), {
      connection: await db.connect(),
      collection: Slow.collection.collectionName,
    });
    const slow = Slow.create({ name: 'slow' });
    while (calls === 0) await sleep(5);
    await Promise.all([slow, Rival.create({ name: 'rival' })]);
    expect([await db.shape(Slow), calls]).toEqual(['slow,rival', 1]);
  });

  test('keeps a plain update that was made between the crash and its undoing', async () => {
    const Node = await db.model(options, WRITER_FIELDS);
    const [firstWrite] = await nodeWrites(Node, MANY[1]);
    await plant(db, Node);
    await startWriter(db, Node, { options, ...MANY[1], signal: 'SIGKILL', afterCommand: firstWrite }).done;
    expect(await Node.countDocuments({ name: 'n' })).toBe(3);
    await Node.updateOne({ _id: 'b' }, { name: 'mine' });
    await expireLocks(db, Node);
    await nextWrites(Node);
    expect(await shapes(db, Node)).toBe(START.replace('b', 'mine'));
  });
});

test('an interrupted rebuild ends as one that ran through would have', async () => {
  const Node = await db.model({}, WRITER_FIELDS);
  const ids = times(2500, (index) => `${(index * 7919) % 2503}`);
  await Node.insertMany(ids.map((_id) => ({ _id })));
  await Node.deleteMany({ _id: ids.splice(0, 3) });
  await startWriter(db, Node, { ...calls('rebuildTree'), signal: 'SIGKILL', afterUpdates: 1 }).done;
  expect(await Node.countDocuments({ 'treeInfo.nv': [1000, 1001, 2500] })).toBe(2);
  await expireLocks(db, Node);
  if (hasTransactions)
    await db.connection.transaction((session) => Node.updateOne({ _id: ids[0] }, { parent: null }, { session }));
  expect(await Node.rebuildTree()).toEqual({ checked: ids.length, changed: 0, problems: [] });
  expect(flat(await db.tree(Node)).map(({ id, place }) => `${id}@${place}`)).toEqual(
    ids.map((id, index) => `${id}@${index + 1}`),
  );
});

test.runIf(isStress)(
  'a change of more than 100,000 nodes runs under the lease, but not in the transaction of a caller',
  async () => {
    const Node = await db.model({}, { _id: Number });
    await Node.insertMany(
      [
        { _id: -1 },
        ...times(100_001, (index) => ({ _id: index, parentId: index ? Math.floor((index - 1) / 100) : null })),
      ],
      { lean: true },
    );
    const move = (options) => Node.updateOne({ _id: 0 }, { parent: -1 }, options);
    if (hasTransactions)
      await expect(db.connection.transaction((session) => move({ session }))).rejects.toMatchObject({
        code: 'TREE_LIMIT',
      });
    const commits = async (call) =>
      (await db.commands(call)).filter(({ commandName }) => commandName === 'commitTransaction').length;
    expect(await commits(move)).toBe(0);
    await Node.deleteOne({ _id: 100_000 });
    expect(await commits(() => Node.updateOne({ _id: 0 }, { parent: null }))).toBe(hasTransactions ? 1 : 0);
    expect(flat(await db.tree(Node))).toHaveLength(100_001);
  },
);
