/** How many commands a change sends. Each is a round trip for which the tree's other writers wait. */
import { AsyncLocalStorage } from 'node:async_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { codeOf, hasTransactions, isSharded, times, useDatabase } from '../support/harness.js';

const db = useDatabase();
const countOf = async (call) => (await db.commands(call)).length;

describe.runIf(hasTransactions && !isSharded).each([[undefined], [{ shop: 'a' }]])(
  'in a transaction, with the scope %j',
  (scope) => {
    const TREE = `R(a(x,y),b(z(w)),c),S(u),W(${times(200, (i) => `n${i}`)})`;
    test.each([
      ['an append under a new parent', (Node, { S }) => Node.create({ name: 'n', parent: S, ...scope }), 4],
      ['a cascade', (_, { a }) => a.deleteOne(), 5],
      ['a move to the end of another parent', (_, { a, S }) => a.moveTo({ parent: S }), 5],
      ['the same by a save', (_, { a, S }) => a.set({ parent: S }).save(), 5],
      ['a moveMany with room', (Node, { a, b, S }) => Node.moveMany([a, b], { parent: S }), 5],
      ['a move that shifts', (_, { b, y }) => b.moveTo({ before: y }), 7],
      ['the same among many siblings', (_, { b, n100 }) => b.moveTo({ before: n100 }), 7],
    ])('%s', async (_, call, most) => {
      const Node = await db.model(scope && { scope: 'shop' }, { shop: String }, { timestamps: true });
      const nodes = await db.plant(Node, TREE, scope);
      expect(await countOf(() => call(Node, nodes))).toBeLessThanOrEqual(most);
      await db.tree(Node);
    });
  },
);

describe('a canNest that returns a boolean', () => {
  const saveAll = (Node, rows) =>
    Promise.all(
      rows.map((row) =>
        new Node(row).save().then(
          () => 'saved',
          ({ code, message }) => code ?? message,
        ),
      ),
    );

  test('lets 200 saves share a change', async () => {
    const Node = await db.model({ canNest: (parent) => parent?.name !== 'file' });
    const { R, file } = await db.plant(Node, 'R(file)');
    const rows = times(200, (i) => ({ name: `${i}`, parent: i % 50 === 7 ? file : R }));
    let outcomes;
    expect(await countOf(async () => (outcomes = await saveAll(Node, rows)))).toBeLessThanOrEqual(
      hasTransactions ? 10 : 14,
    );
    expect(outcomes).toEqual(rows.map(({ parent }) => (parent === R ? 'saved' : 'TREE_RULE')));
    expect(await db.shape(Node)).toBe(`R(file,${rows.filter(({ parent }) => parent === R).map(({ name }) => name)})`);
  });

  test('sees each parent as the earlier calls have left it', async () => {
    const canNest = (parent) =>
      !parent || (parent.treeInfo.childCount < 2 && parent.treeInfo.depth < 2 && parent.name !== 'closed');
    const Node = await db.model({ canNest }, { _id: String });
    await Node.insertMany([...'RST'].map((name) => ({ _id: name, name })));
    const add = (name, parent) => ({ insertOne: { document: { _id: name, name, parent } } });
    const update = (_id, fields) => ({ updateOne: { filter: { _id }, update: fields } });
    const operations = [
      add('a', 'R'),
      add('b', 'R'),
      add('c', 'R'),
      update('S', { parent: 'a' }),
      add('d', 'S'),
      update('T', { name: 'closed', parent: null }),
      add('e', 'T'),
      add('f', 'b'),
    ];
    expect(await codeOf(() => Node.bulkWrite(operations, { ordered: false }))).toBe('TREE_RULE');
    expect(await db.shape(Node)).toBe('R(a(S),b(f)),closed');
  });

  test("runs in each caller's context, and a throw fails only that caller", async () => {
    const user = new AsyncLocalStorage();
    const canNest = (_, child) => {
      if (child.name === 'bad') throw new Error('veto');
      return user.getStore() === child.name && child.$locals.by === child.name;
    };
    const Node = await db.model({ canNest });
    const save = (name) => {
      const node = new Node({ name });
      node.$locals.by = name;
      return user
        .run(name, () => node.save())
        .then(
          () => 'saved',
          ({ code, message }) => code ?? message,
        );
    };
    expect([await Promise.all(['a', 'bad', 'b'].map(save)), await db.shape(Node)]).toEqual([
      ['saved', 'veto', 'saved'],
      'a,b',
    ]);
  });

  test('goes back to one call at a time once it returns a promise', async () => {
    const Node = await db.model({
      canNest: (parent) =>
        !parent ||
        Node.countDocuments({ parent })
          .session(parent.$session())
          .then((count) => count < 3),
    });
    const { R } = await db.plant(Node, 'R');
    await saveAll(
      Node,
      times(10, (i) => ({ name: `${i}`, parent: R })),
    );
    expect(await db.shape(Node)).toBe('R(0,1,2)');
  });
});

test('a first insert into many scopes with a history sends a few commands', async () => {
  const Node = await db.model({ scope: 'shop', history: true }, { shop: Number });
  const sent = await db.commands(() => Node.insertMany(times(1000, (shop) => ({ name: 'root', shop }))));
  // A lease is renewed by the clock.
  expect(sent.filter(({ update }) => !update?.endsWith('_trees')).length).toBeLessThanOrEqual(30);
  expect(await Node.getHistory({ scope: { shop: 999 } })).toMatchObject([{ moves: [{ from: null }] }]);
});

describe('watchers', () => {
  const ofEntries = (sent) => sent.filter(({ find, aggregate }) => (find ?? aggregate)?.endsWith?.('_tree_history'));
  const isTick = ({ projection }) => projection?.settledSeq;
  async function ticks(count) {
    for (let seen = 0; seen < count; ) seen += (await db.commands(() => sleep(50))).filter(isTick).length;
  }
  async function watched() {
    const Node = await db.model({ history: true });
    await db.plant(Node, 'R');
    const [{ seq }] = await Node.getHistory();
    const watchers = times(200, () => Node.watchHistory({ after: seq }));
    const heard = Promise.all(watchers.map((watcher) => watcher.next()));
    await ticks(3);
    return { Node, seq, heard, stop: () => Promise.all(watchers.map((watcher) => watcher.return())) };
  }

  test('of one tree share the query for an entry, and each gets its own objects', async () => {
    const { Node, heard, stop } = await watched();
    const sent = await db.commands(() => Node.create({ name: 'n' }).then(() => heard));
    expect([ofEntries(sent).length <= 4, new Set((await heard).map(({ value }) => value.moves)).size]).toEqual([
      true,
      200,
    ]);
    await stop();
  });

  test('do not keep asking for the entry of a writer that has died', async () => {
    const { Node, seq, stop } = await watched();
    await db.records(Node).updateOne({}, { $set: { seq: seq + 1, settledSeq: seq, note: { id: 'left' } } });
    await ticks(4);
    expect(ofEntries(await db.commands(() => ticks(3)))).toEqual([]);
    await stop();
  });
});
