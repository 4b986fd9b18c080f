/** Single cases of a former holder that still writes, of errors that could be misread, and of reads that are outdated. */
import { setTimeout as sleep } from 'node:timers/promises';
import { beforeEach, describe, expect, test } from 'vitest';
import { flat, parse } from '../support/checker.js';
import { codeOf, errorOf, hasTransactions, isSharded, names, times, useDatabase } from '../support/harness.js';
import { CARRY, nextWrites, options, plant, shapes } from '../support/kills.js';
import { expireLocks, WRITER_FIELDS } from '../support/processes.js';
import { isInsert, isWrite, pause } from '../support/sweep/faults.js';

const db = useDatabase({ server: { parameters: { enableTestCommands: 1 }, routers: 1 } });
const FIELDS = { _id: String, hits: Number, state: String };
const HOUR_IN_STAMPS = 3.6e9;

const withIds = ({ name, children }) => ({ _id: name, name, children: children.map(withIds) });
const outcomeOf = (call) =>
  call.then(
    () => 'made',
    (error) => error.code ?? error.name,
  );

/** `Node` is the first writer's model, whose commands pass the proxy, and `Rival` is another process's. */
let Node;
let Rival;
let proxy;

async function setUp(text, { connection: connectionOptions, ...pluginOptions } = {}) {
  const through = await db.connectThroughProxy(connectionOptions);
  proxy = through.proxy;
  Rival = await db.model({ transactions: false, lockTimeoutMs: 8000 }, FIELDS);
  const schema = db.schema({ transactions: false, ...pluginOptions }, FIELDS);
  Node = await db.compile(schema, { connection: through.connection, collection: Rival.collection.name });
  await Node.importTree(parse(text).map(withIds));
}

const writesNodes = (command) =>
  isInsert(command) || (isWrite(command) && command.body[command.name] === Node.collection.name);
const nth = (count, test) => (command) => test(command) && --count === 0;
const add = (_id, parent, Model = Rival) => Model.create({ _id, name: _id, parent });
const look = () => expireLocks(db, Rival).then(() => Rival.syncTree([], { missing: 'keep' }));

/** Stalls the first writer ahead of a command, until its lease is over and `rival` is through. */
async function stalled(call, test, rival) {
  const reached = proxy.next(test);
  const outcome = outcomeOf(call());
  const command = await reached;
  const thaw = proxy.freeze();
  await expireLocks(db, Rival);
  await rival();
  await command.pass().then(thaw);
  return outcome;
}

/** Breaks the connection of a command. Returns the call's outcome, and the command, which has yet to arrive. */
async function cutOff(call, test) {
  const reached = proxy.next(test);
  const outcome = outcomeOf(call());
  const command = await reached;
  command.hangUp();
  return { command, outcome: await outcome };
}

describe('a former holder', () => {
  test('does not undo its delete again, over the nodes that have taken the place', async () => {
    await setUp('A(B(C)),D');
    const rival = () =>
      Rival.deleteOne({ _id: 'B' })
        .then(() => add('E', 'A'))
        .then(() => add('F', 'E'));
    expect(await stalled(() => Node.deleteOne({ _id: 'B' }), writesNodes, rival)).toBe('made');
    expect(await db.shape(Node)).toBe('A(E(F)),D');
  });

  test('does not put an incremented field back over a later value', async () => {
    await setUp('A(B,C),D');
    const move = () => Node.updateMany({ _id: ['B', 'C'] }, { parent: 'D', $inc: { hits: 1 } });
    const rival = () => look().then(() => Rival.updateOne({ _id: 'B' }, { hits: 50 }));
    await Rival.updateOne({ _id: 'B' }, { parent: 'D', hits: 1 });
    expect(await stalled(move, writesNodes, rival)).toBe('made');
    expect([await db.shape(Node), (await Rival.findById('B')).hits]).toEqual(['A,D(B,C)', 51]);
  });

  test.each([
    ['a create', () => add('n', 'B', Node)],
    ['an import', () => Node.importTree(parse('n(m)').map(withIds), { parent: 'B' })],
    ['an upsert', () => Node.updateOne({ _id: 'n' }, { parent: 'B' }, { upsert: true })],
    ['a sync', () => Node.syncTree(parse('n').map(withIds), { parent: 'B' })],
  ])('stores nothing if %s arrives after it has timed out', async (_, call) => {
    await setUp('A(B)', { connection: { socketTimeoutMS: 500, retryWrites: false } });
    const reached = proxy.next(writesNodes);
    expect(await outcomeOf(call())).toMatch(/^Mongo/);
    await (await reached).run();
    expect(await db.shape(Node)).toBe('A(B)');
  });

  test('has its insert ended if that is still running', async () => {
    await setUp('A(B)');
    const reached = proxy.next(isInsert);
    const outcome = outcomeOf(add('n', 'B', Node));
    const [command, thaw] = [await reached, proxy.freeze()];
    const goOn = await pause(await db.adminOfNodes(), `${db.dbName}.${Node.collection.name}`, command);
    await expireLocks(db, Rival);
    await Rival.deleteOne({ _id: 'B' });
    await goOn().then(command.answer).then(thaw);
    expect([await outcome, await db.shape(Node)]).toEqual([11601, 'A']);
  });

  test.each([
    ['', 0],
    [", after the server's clock has stepped back", HOUR_IN_STAMPS],
  ])('takes no later node with a delete that has paused%s', async (_, lead) => {
    await setUp('A(a(b),c(d))');
    await db.records(Node).updateMany({}, { $inc: { stamp: lead } });
    const reached = proxy.next(({ name }) => name === 'delete');
    const outcome = outcomeOf(Node.hydrate({ _id: 'A' }).deleteDescendants());
    const [command, thaw] = [await reached, proxy.freeze()];
    const goOn = await pause(await db.adminOfNodes(), `${db.dbName}.${Node.collection.name}`, command);
    await expireLocks(db, Rival);
    await add('x', 'A').then(() => add('y', 'x'));
    await goOn().then(command.answer).then(thaw);
    expect([await outcome, await db.shape(Node)]).toEqual(['made', 'A(x(y))']);
  });

  test('whose lease looks expired at once to a router that is ahead takes no key twice', async () => {
    await setUp('A');
    expect(
      await stalled(
        () => add('first', null, Node),
        writesNodes,
        () => add('second', null),
      ),
    ).toBe('made');
    expect(await db.shape(Node)).toBe('A,second,first');
  });

  test('closes no cycle in a tree that is not built, and takes back no later row there', async () => {
    await setUp('', { connection: { retryWrites: false } });
    await db.collection(Node).insertMany([{ _id: 'a' }, { _id: 'b' }]);
    const { command } = await cutOff(() => Node.updateOne({ _id: 'a' }, { parent: 'b' }), writesNodes);
    await Rival.updateOne({ _id: 'b' }, { parent: 'a', name: 'b' });
    await command.run();
    const refused = () => Node.insertMany([{ _id: 'n' }, { _id: 'a' }]);
    await stalled(
      refused,
      ({ name }) => name === 'delete',
      () => add('n', 'b'),
    );
    await Rival.updateOne({ _id: 'a' }, { parent: null, name: 'a' });
    await Rival.rebuildTree();
    expect(await db.shape(Node)).toBe('a(b(n))');
  });

  test('writes nothing of a rebuild whose order has changed meanwhile', async () => {
    await setUp('a,b,c');
    const rival = async () => {
      for (const [_id, name] of Object.entries({ a: 'z', c: 'a' })) await Rival.updateOne({ _id }, { name });
      await look();
    };
    const reached = proxy.next(writesNodes);
    const outcome = outcomeOf(Node.rebuildTree({ order: '-name' }));
    const [command, thaw] = [await reached, proxy.freeze()];
    await rival();
    await Rival.deleteOne({ _id: 'c' }).then(() => add('d', null));
    const reply = await command.run();
    expect(await db.shape(Node)).toBe('z,b,d');
    thaw(command.answer(reply));
    await outcome;
  });
});

describe('a clock', () => {
  test.each([false, true])(
    'that has stepped back an hour holds nobody up, with transactions: %s',
    async (transactions) => {
      await setUp('A', { transactions, lockTimeoutMs: 10_000 });
      await db.records(Node).updateMany({}, { $set: { owner: 'dead', until: new Date(Date.now() + 3.6e6) } });
      await add('B', 'A', Node);
      expect(await db.shape(Node)).toBe('A(B)');
    },
  );

  test.each([false, true])(
    'that was ahead leaves stamps that every change passes, with transactions: %s',
    async (transactions) => {
      await setUp('', { transactions });
      const all = [
        [() => Node.updateOne({ _id: 'a' }, { parent: 'S' }), 'R(b(y),c),S(a(x))'],
        [() => Node.deleteOne({ _id: 'a' }), 'R(b(y),c),S'],
        [() => Node.deleteMany({ _id: ['c'] }), 'R(a(x),b(y)),S'],
        [() => Node.deleteMany({}), ''],
        [() => Node.hydrate({ _id: 'c' }).moveTo({ before: 'a' }), 'R(c,a(x),b(y)),S'],
        [() => Node.rebuildTree({ order: '-name' }), 'S,R(c,b(y),a(x))'],
      ];
      for (const [change, after] of all) {
        for (const _id of ['R', 'a', 'x']) {
          await db.clear(Node);
          await Node.importTree(parse('R(a(x),b(y),c),S').map(withIds));
          await db.collection(Node).updateOne({ _id }, { $inc: { 'treeInfo.stamp': HOUR_IN_STAMPS } });
          await change();
          expect(await db.shape(Node), _id).toBe(after);
        }
      }
    },
  );
});

describe('an error', () => {
  const errorOfShard = (code) => ({ ok: 1, n: 0, nModified: 0, writeErrors: [{ index: 0, code, errmsg: 'injected' }] });

  test("in a rebuild's later batch leaves its note, whatever the code", async () => {
    await setUp('');
    const ids = times(1500, (index) => `${index}`);
    await Node.insertMany(ids.map((_id) => ({ _id, name: _id.padStart(4, '0') })));
    let updates = 0;
    const rebuild = () => Node.rebuildTree({ order: '-name' });
    for (const code of [462, 433, 407, 365, 14031, 98765]) {
      for (const reply of [{ ok: 0, code, errmsg: 'injected' }, errorOfShard(code)]) {
        proxy.onCommand = (command) => (writesNodes(command) && updates++ > 0 ? command.answer(reply) : command.pass());
        expect((await errorOf(updates === 0 ? rebuild : () => add('next', null, Node))).code).toBe(code);
      }
    }
    await look();
    expect(flat(await db.tree(Node)).map(({ id }) => id)).toEqual(ids.toReversed());
  });

  test.each([365, 98765])('%i half way through a cascade does not bring its top back', async (code) => {
    await setUp(`A(${times(500, (index) => `c${index}`)}),D`);
    const isCascade = ({ body }) => Number(body.deletes?.[0].limit) === 0 && body.delete === Node.collection.name;
    const reached = proxy.next(isCascade);
    const outcome = outcomeOf(Node.deleteOne({ _id: 'A' }));
    const command = await reached;
    await command.run({ ...command.body, deletes: times(50, () => ({ ...command.body.deletes[0], limit: 1 })) });
    proxy.onCommand = (next) => (isCascade(next) ? next.answer(errorOfShard(code)) : next.pass());
    command.answer(errorOfShard(code));
    expect(await outcome).toBe(code);
    await look();
    expect(await db.shape(Node)).toBe('D');
  });

  test('that a callback catches in the middle of its own change leaves that change whole', async () => {
    let inner;
    const beforeMove = async ({ node }) => {
      if (node._id === 'n') await outcomeOf(Node.updateOne({ _id: 'B' }, { parent: 'D' })).then(inner);
    };
    await setUp('A(B(C)),D', { beforeMove, connection: { retryWrites: false } });
    let [writes, isDown] = [0, false];
    inner = () => proxy.passAll();
    proxy.onCommand = (command) => {
      isDown ||= writesNodes(command) && ++writes === 2;
      return isDown && isWrite(command) ? command.hangUp() : command.pass();
    };
    await add('n', 'A', Node);
    expect([isDown, await db.shape(Node)]).toEqual([true, 'A(n),D(B(C))']);
  });

  test('that leaves the records of two trees with different fences does not keep a successor out', async () => {
    const { proxy: own, connection } = await db.connectThroughProxy();
    const schemaOf = () => db.schema({ ...options, transactions: false, lockTimeoutMs: 2000 }, WRITER_FIELDS);
    const Shops = await db.compile(schemaOf());
    const First = await db.compile(schemaOf(), { connection, collection: Shops.collection.name });
    await plant(db, Shops);
    const steps = own.next(({ body }) => body.update === Shops.collection.name && body.updates.length > 1);
    const outcome = outcomeOf(First.updateOne({ _id: 'a' }, { parent: 'T', shop: 'B' }));
    (await steps).answer(errorOfShard(98765));
    const raise = await own.next(({ body }) => JSON.stringify(body.updates?.[0].u)?.includes('note.fence'));
    await raise.run({ ...raise.body, updates: [{ ...raise.body.updates[0], multi: false }] });
    raise.answer(errorOfShard(98765));
    expect(await outcome).toBe(98765);
    await nextWrites(Shops);
    expect(await shapes(db, Shops)).toBe(CARRY[2]);
  });

  test.runIf(hasTransactions).each([11601, 290, 98765])(
    '%i of a commit that has gone through repeats nothing',
    async (code) => {
      await setUp('A,B,C', { transactions: true });
      const reached = proxy.next(({ name }) => name === 'commitTransaction');
      const moved = Node.hydrate({ _id: 'C' }).moveUp();
      const command = await reached;
      await Promise.all([command.run(), sleep(1100)]);
      command.answer({ ok: 0, code, errmsg: 'injected' });
      await moved;
      expect(await db.shape(Node)).toBe('A,C,B');
    },
  );

  test('is TREE_BUSY only if nothing was changed, and TREE_OUTCOME_UNKNOWN if the writer cannot tell', async () => {
    await setUp('', { lockTimeoutMs: 300 });
    const keepTree = () =>
      db.records(Node).updateMany({}, { $set: { owner: 'live', until: new Date(Date.now() + 4000) } });
    const forgetUndos = () => db.records(Node).updateMany({}, { $set: { undone: times(50, String) } });
    for (const [write, afterwards, outcome, after] of [
      [1, keepTree, 'TREE_BUSY', 'A(B(C)),D'],
      [2, keepTree, 'TREE_OUTCOME_UNKNOWN', 'A,D(B(C))'],
      [2, () => {}, 'made', 'A,D(B(C))'],
      [2, forgetUndos, 'TREE_OUTCOME_UNKNOWN', 'A,D(B(C))'],
    ]) {
      await expireLocks(db, Node).then(() => db.clear(Node));
      await Node.importTree(parse('A(B(C)),D').map(withIds));
      const move = () => Node.updateOne({ _id: 'B' }, { parent: 'D' });
      const found = await stalled(move, nth(write, writesNodes), () => look().then(afterwards));
      expect([found, await db.shape(Node)]).toEqual([outcome, after]);
    }
  });
});

describe('a leased change', () => {
  const pages = () => db.records(Node).countDocuments({ _id: /^page / });
  const fat = (Model) => Model.updateMany({}, { state: 'x'.repeat(60_000) });

  test.each(['fails', 'is the last before the writer dies'])(
    'leaves no page behind, whichever command %s',
    async (fault) => {
      await setUp('', { connection: { retryWrites: false } });
      let mostPages = 0;
      for (let [at, isReached] = [1, true]; isReached; at++) {
        await db.clear(Rival);
        await Rival.importTree(parse('A(a),B,C').map(withIds)).then(() => fat(Rival));
        const reached = proxy.next(nth(at, isWrite));
        const outcome = outcomeOf(Node.deleteMany({ name: ['A', 'B'] }));
        const command = await Promise.race([reached, outcome.then(() => undefined)]);
        isReached = command !== undefined;
        proxy.passAll();
        if (fault === 'fails') command?.answer({ ok: 0, code: 98765, errmsg: 'injected' });
        else await command?.run();
        if (fault === 'fails') await outcome;
        mostPages = Math.max(mostPages, await pages());
        await look();
        expect([await pages(), ['A(a),B,C', 'C'].includes(await db.shape(Node))], `command ${at}`).toEqual([0, true]);
        command?.hangUp();
        await outcome;
      }
      if (fault !== 'fails') expect(mostPages).toBeGreaterThan(0);
    },
  );

  test('whose pages cannot be stored leaves no trace in the history', async () => {
    await setUp('A(a),B,C', { history: true, connection: { retryWrites: false } });
    await fat(Node);
    const [{ seq }] = await Node.getHistory();
    const reached = proxy.next(({ body }) => `${body.insert}`.endsWith('_trees'));
    const outcome = outcomeOf(Node.deleteMany({ name: ['A', 'B'] }));
    (await reached).answer({ ok: 0, code: 98765, errmsg: 'injected' });
    expect(await outcome).toBe(98765);
    await Node.arrangeTree(parse('C,B,A(a)').map(withIds), { unchangedSince: seq });
    expect(await db.shape(Node)).toBe('C,B,A(a)');
  });

  test.each(['before', 'after'])('is made once if the connection closes %s its insert', async (when) => {
    await setUp('A');
    const reached = proxy.next(isInsert);
    const outcome = outcomeOf(add('n', 'A', Node));
    const command = await reached;
    if (when === 'after') await command.run();
    command.hangUp();
    expect([await outcome, await db.shape(Node)]).toEqual(['made', 'A(n)']);
  });

  test.each(['the lease on this tree has ended', ' :: caused by :: x'])(
    'reports the duplicate "%s" as such',
    async (_id) => {
      await setUp('', { lockTimeoutMs: 1000 });
      await add(_id, null);
      expect(await errorOf(() => add(_id, null, Node))).toMatchObject({
        code: 11000,
        keyValue: { _id },
        message: expect.stringMatching(/^E11000/),
      });
    },
  );

  test('does not block its tree if its entry can never be stored', async () => {
    await db.native.createCollection('viewed_tree_history', { viewOn: 'nothing', pipeline: [] });
    const schema = db.schema({ transactions: false, history: true }, FIELDS, { autoIndex: false, autoCreate: false });
    const Viewed = await db.compile(schema, { collection: 'viewed' });
    for (const [_id, parent] of [
      ['a', null],
      ['b', 'a'],
      ['c', 'a'],
    ])
      await add(_id, parent, Viewed);
    expect(await db.shape(Viewed)).toBe('a(b,c)');
  });

  test.each([
    ['delete', () => Node.deleteMany({ name: ['a', 'c'] }), 'R(a,c),S,x'],
    ['move', () => Node.updateMany({ name: ['a', 'c'] }, { parent: 'S' }), 'R(a,c),S(a(x))'],
  ])(
    'leaves a sound tree if a plain update has taken the name that the undo of a %s needs',
    async (_, change, after) => {
      await setUp('R(a(x),b,c),S', { connection: { retryWrites: false } });
      await db.collection(Node).createIndex({ parentId: 1, name: 1 }, { unique: true });
      const reached = proxy.next(({ body }) => JSON.stringify(body.updates?.[0].u)?.includes('note.state'));
      const outcome = outcomeOf(change());
      const [command, thaw] = [await reached, proxy.freeze()];
      await Rival.updateOne({ _id: 'b' }, { name: 'a' });
      await expireLocks(db, Rival).then(() => Rival.updateOne({ _id: 'R' }, { parent: null }));
      expect(await db.shape(Node)).toBe(after);
      await command.pass().then(thaw);
      await outcome;
      expect(await Node.verifyTree()).toMatchObject({ ok: true });
    },
  );

  test('that lasts is TREE_BUSY for a check that has to wait for it', async () => {
    await setUp('A(B(C)),D');
    const Checking = await db.compile(db.schema({ lockTimeoutMs: 100 }, FIELDS), { collection: Node.collection.name });
    const reached = proxy.next(nth(2, writesNodes));
    const outcome = outcomeOf(Node.updateOne({ _id: 'B' }, { parent: 'D' }));
    const command = await reached;
    const code = await codeOf(() => Checking.verifyTree()).finally(command.pass);
    expect([code, await outcome]).toEqual(['TREE_BUSY', 'made']);
  });
});

describe('what was read is no longer so', () => {
  test('a plain update that takes a node out of the filter of a deleteMany keeps its subtree', async () => {
    await setUp('A(a),B(b),C');
    await Node.updateMany({ _id: ['A', 'B'] }, { state: 'trash' });
    const reached = proxy.next(({ name }) => name === 'delete');
    const deleted = Node.deleteMany({ state: 'trash' }).exec();
    const command = await reached;
    const { modifiedCount } = await Rival.updateOne({ _id: 'B', state: 'trash' }, { state: 'kept' });
    await command.pass();
    expect([modifiedCount, (await deleted).deletedCount, await db.shape(Node)]).toEqual([1, 1, 'B(b),C']);
  });

  test.each([true, false])('a restored record uses no stamp twice, with transactions: %s', async (transactions) => {
    await setUp('A(B(C)),D,E', { transactions });
    await db.records(Node).updateMany({}, { $inc: { stamp: HOUR_IN_STAMPS } });
    const [dump] = await db.records(Node).find().toArray();
    await Node.updateOne({ _id: 'B' }, { parent: 'D' });
    await db.records(Node).replaceOne({}, dump);
    await Node.updateOne({ _id: 'B' }, { parent: 'E' });
    expect(await db.shape(Node)).toBe('A,D,E(B(C))');
  });

  describe.each([true, false])('a parent id that a raw write has changed, with transactions: %s', (transactions) => {
    beforeEach(async () => {
      await setUp('R(a(b(c))),S(leaf)', { transactions });
      await db.collection(Node).updateOne({ _id: 'b' }, { $set: { parentId: null } });
    });

    test('stops every cascade that would take its node', async () => {
      for (const cascade of [
        () => Node.deleteOne({ _id: 'a' }),
        () => Node.deleteMany({ name: ['R', 'S'] }),
        () => Node.findOneAndDelete({ _id: 'R' }),
        () => Node.hydrate({ _id: 'R' }).deleteDescendants(),
        () => Node.syncTree([], { parent: 'R', missing: 'delete' }),
      ])
        await db.refuses(Node, 'TREE_NOT_BUILT', cascade);
    });

    test('stops no other delete', async () => {
      const outcomes = await Promise.all(['a', 'S'].map((_id) => outcomeOf(Node.deleteOne({ _id }))));
      await Node.deleteOne({ _id: 'b' });
      expect([outcomes, names(await db.docs(Node))]).toEqual([['TREE_NOT_BUILT', 'made'], 'R,a']);
    });
  });

  test.skipIf(isSharded)("a leaf's delete reads no subtree", async () => {
    for (const transactions of [true, false]) {
      const Plain = await db.model({ transactions });
      const { x } = await db.plant(Plain, 'a(x)');
      const sent = (await db.commands(() => x.deleteOne())).map(({ commandName }) => commandName);
      expect([sent.includes('aggregate'), sent.length]).toEqual([false, transactions && hasTransactions ? 5 : 8]);
    }
  });
});

test.runIf(hasTransactions)('a slow callback has the session of its transaction to itself', async () => {
  const slowQuery = (session) => Node.find({ $where: 'sleep(1300) || true' }).session(session);
  const beforeMove = ({ node, session }) => node._id === 'B' && slowQuery(session);
  await setUp('A', { transactions: true, beforeMove, connection: { loadBalanced: isSharded } });
  const [running, overlaps] = [new Set(), []];
  proxy.onCommand = async (command) => {
    const session = command.body.lsid.id.toString('hex');
    if (running.has(session)) overlaps.push(command.name);
    running.add(session);
    const reply = await command.run();
    running.delete(session);
    command.answer(reply);
  };
  await add('B', 'A', Node);
  expect([overlaps, await db.shape(Node), names(await Node.find({ _id: 'A' }))]).toEqual([[], 'A(B)', 'A']);
});

describe('under the lease, an upsert', () => {
  test("compares by the collection's collation, and may search by $near", async () => {
    await db.native.createCollection('caseless', { collation: { locale: 'en', strength: 2 } });
    const schema = db.schema({ transactions: false }, { tags: [String], at: [Number] }).index({ at: '2dsphere' });
    const Caseless = await db.compile(schema, { collection: 'caseless' });
    const upsert = { upsert: true, returnDocument: 'after' };
    const tagged = await Caseless.findOneAndUpdate(
      { name: 'a' },
      { $addToSet: { tags: { $each: ['x', 'X'] } } },
      upsert,
    );
    await Caseless.updateOne(
      { at: { $near: { $geometry: { type: 'Point', coordinates: [0, 0] } } } },
      { name: 'near' },
      upsert,
    );
    expect([[...tagged.tags], await db.shape(Caseless)]).toEqual([['x'], 'a,near']);
  });

  test('stores the row, and gives the reply, that it would without the plugin', async () => {
    const Plain = await db.compile(db.schema({ transactions: false }, { _id: String, hits: Number, tags: [String] }));
    const raw = db.native.collection('raw');
    const upserts = [
      [
        { _id: 'a', name: 'seed' },
        { $inc: { hits: 2 }, $push: { tags: { $each: ['y', 'x'], $sort: 1 } } },
      ],
      [{ $and: [{ _id: { $eq: 'b' } }, { hits: 3 }] }, { $mul: { hits: 2 }, $addToSet: { tags: 'x' } }],
      [{ name: 'c' }, { $setOnInsert: { _id: 'c' }, $set: { tags: [] }, $max: { hits: 9 } }],
      [{ _id: 'd' }, [{ $set: { name: { $concat: ['$_id', '!'] } } }]],
    ];
    for (const [filter, update] of upserts) {
      const asked = { upsert: true, returnDocument: 'after', includeResultMetadata: true };
      const expected = await raw.findOneAndUpdate(filter, update, asked);
      const projection = '-treeInfo -parentId -__v';
      const more = { projection, lean: true, updatePipeline: true, setDefaultsOnInsert: false };
      const { value, lastErrorObject } = await Plain.findOneAndUpdate(filter, update, { ...asked, ...more });
      const { treeInfo: _, parentId: __, ...own } = value;
      expect([own, lastErrorObject]).toEqual([expected.value, expected.lastErrorObject]);
    }
    const clash = () => Plain.updateOne({ _id: 'e' }, { $setOnInsert: { _id: 'f' } }, { upsert: true });
    expect((await errorOf(clash)).code).toBe(66);
    expect(await codeOf(() => Plain.updateOne({ _id: 'a', hits: 0 }, { name: 'twin' }, { upsert: true }))).toBe(11000);
    expect([await db.shape(Plain), await db.records(Plain).countDocuments()]).toEqual(['seed,undefined,c,d!', 1]);
  });
});
