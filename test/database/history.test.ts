import { AsyncLocalStorage } from 'node:async_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import { beforeAll, describe, expect, test, vi } from 'vitest';
import { parse } from '../support/checker.js';
import { codeOf, errorOf, hasTransactions, isSharded, isStress, times, useDatabase } from '../support/harness.js';
import { race } from '../support/processes.js';
import { entriesSince, follow, Replica } from '../support/replay.js';

const db = useDatabase();
const FIELDS = { _id: String, shop: String, isHidden: Boolean };
const START = 'A(a,b,c),T,X';
const request = new AsyncLocalStorage();

const withIds = ({ name, children }) => ({ _id: name, name, children: children.map(withIds) });
const input = (text) => parse(text).map(withIds);
const row = (name, parent, more) => ({ _id: name, name, parent, ...more });
const at = (parentId, afterId = null) => ({ parentId, afterId });
const entriesOf = (Model) => db.native.collection(`${Model.collection.name}_tree_history`);
const latest = async (Model, scope) => (await Model.getHistory({ scope, limit: 1 }))[0];
const kinds = (entries) => entries.map(({ moves }) => moves?.map(({ id }) => id).join('') ?? null);
const take = async (watcher, count) => {
  const entries = [];
  while (entries.length < count) entries.push((await watcher.next()).value);
  return entries;
};

/** Two models of one collection, of which the second keeps no history. New collections are slow, so tests share them. */
function useModels(options = {}) {
  const models = {};
  beforeAll(async () => {
    const schema = db.schema({ history: { meta: () => request.getStore() }, ...options }, FIELDS);
    schema.pre('find', function () {
      this.where({ isHidden: { $ne: true } });
    });
    models.Node = await db.compile(schema);
    models.Plain = await db.compile(db.schema(options, FIELDS), { collection: models.Node.collection.name });
  });
  return async (text = START, scope = undefined) => {
    const { Node } = models;
    await Promise.all([db.collection(Node), db.records(Node), entriesOf(Node)].map((each) => each.deleteMany({})));
    if (text) await Node.importTree(input(text), { scope });
    const move = async (id, target) => Node.moveMany([id], target).then(() => latest(Node, scope));
    return { ...models, move, first: text && (await latest(Node, scope)) };
  };
}
const plant = useModels();
const plantShops = useModels({ scope: 'shop' });
const [one, two] = [{ shop: '1' }, { shop: '2' }];

describe('an entry', () => {
  test('lists new nodes parents first, a move with its two places, and a deleted subtree by its top', async () => {
    const { Node, first } = await plant();
    expect(kinds([first])).toEqual(['ATXabc']);
    await (await Node.findById('b')).moveTo({ parent: 'T' });
    await Node.deleteOne({ _id: 'A' });
    const entry = (moves) => ({ seq: expect.any(Number), at: expect.any(Date), moves });
    expect(await entriesSince(Node, first.seq)).toStrictEqual([
      entry([{ id: 'b', from: at('A', 'a'), to: at('T') }]),
      entry([{ id: 'A', from: at(null), to: null }]),
    ]);
  });

  test('leaves out siblings that only make room, and a call that changes no place has none', async () => {
    const { Node, first, move } = await plant();
    await Node.moveMany(['a', 'b'], { parent: 'A', index: 0 });
    await Node.updateOne({ _id: 'b' }, { parent: 'A', name: 'B' });
    await Node.syncTree(input(START).slice(1), { dryRun: true, missing: 'delete' });
    await (await Node.findById('c')).setPosition(21, 11).save();
    await Node.rebuildTree({ dryRun: true });
    expect(await codeOf(() => move('A', { parent: 'a' }))).toBe('TREE_CYCLE');
    await Node.arrangeTree(input(START), { unchangedSince: first.seq });
    await move('c', { before: 'a' });
    await Node.arrangeTree(input(START));
    expect(kinds(await entriesSince(Node, first.seq))).toEqual(['c', 'c']);
  });

  test('has the meta of its caller, although fifty share a change, and a bad one fails alone', async () => {
    const { Node, first } = await plant();
    const circle = {};
    circle.self = circle;
    const metas = [...times(50, (user) => ({ user })), circle, Promise.resolve({}), { text: 'x'.repeat(200_000) }];
    const create = (meta, index) =>
      request.run(meta, () => codeOf(() => Node.create(row(`n${index}`, 'T')))).catch(() => 'ok');
    const replay = await follow(db, Node);
    let answers;
    const sent = await db.commands(async () => {
      answers = await Promise.all(metas.map(create));
    });
    expect(answers).toEqual([...times(50, () => 'ok'), ...times(3, () => 'TREE_INVALID_OPTION')]);
    expect(sent.length).toBeLessThan(25);
    expect((await replay()).map(({ meta, moves }) => `n${meta.user}` === moves[0].id)).toEqual(times(50, () => true));
    expect(kinds(await Node.getHistory({ filter: { 'meta.user': 7 } }))).toEqual(['n7']);
    expect(first).not.toHaveProperty('meta');
  });

  test('holds a meta that looks like an expression as it is', async () => {
    const { move } = await plant();
    const meta = { text: '$seq', when: new Date(5), list: [{ a: null }] };
    expect((await request.run(meta, () => move('b', { parent: 'T' }))).meta).toEqual(meta);
  });

  test('covers a whole bulk, which can be undone although it moves a node twice', async () => {
    const { Node, first } = await plant();
    const to = (_id, parent) => ({ updateOne: { filter: { _id }, update: { parent } } });
    const replay = await follow(db, Node);
    await Node.bulkWrite([to('a', 'T'), to('b', 'T'), to('c', 'X')]);
    expect(kinds(await replay())).toEqual(['abc']);
    await Node.bulkWrite([to('a', 'X'), to('c', 'A'), to('a', 'A')]);
    await replay();
    for (const { seq } of (await entriesSince(Node, first.seq)).reverse()) await Node.undoChange(seq);
    expect(await db.shape(Node)).toBe(START);
  });

  test('names the neighbours of many nodes that leave a large family at once', async () => {
    const { Node } = await plant(`A(${times(700, (n) => `n${n}`)}),T`);
    const replay = await follow(db, Node);
    await Promise.all(times(2, (n) => Node.deleteOne({ _id: `n${300 + n}` })));
    await Promise.all(times(3, (n) => Node.updateOne({ _id: `n${302 + 99 * n}` }, { parent: 'T' })));
    await Promise.all(times(40, (n) => Node.updateOne({ _id: `n${(n * 37) % 290}` }, { parent: 'T' })));
    expect(await replay()).toHaveLength(45);
  });

  test('is a delete in one tree and inserts in the other for a change of scope, and names the roots of a cleared tree', async () => {
    const { Node } = await plantShops('A(a(x(y),z),b),B', one);
    await Node.create(row('T', null, two));
    const replays = [await follow(db, Node, one), await follow(db, Node, two)];
    const both = async () => [kinds(await replays[0]()), kinds(await replays[1]())];
    await Node.updateMany({ _id: ['a', 'x'] }, { parent: 'T', ...two });
    expect(await both()).toEqual([['a'], ['axyz']]);
    await Node.deleteMany(one);
    expect(await both()).toEqual([['AB'], []]);
  });

  test.runIf(hasTransactions)('commits with the transaction of its caller, or is never heard of', async () => {
    const { Node, first, move } = await plant();
    const watcher = Node.watchHistory();
    const heard = take(watcher, 3);
    const twoMoves = async (session) => {
      await Node.moveMany(['a'], { parent: 'T' }, { session });
      await Node.moveMany(['b'], { parent: 'T' }, { session });
      expect(await Node.getHistory({ session })).toHaveLength(3);
    };
    const failing = (session) => twoMoves(session).then(() => sleep(300).then(() => Promise.reject(new Error('no'))));
    expect((await errorOf(() => db.connection.transaction(failing))).message).toBe('no');
    expect(await Node.getHistory()).toEqual([first]);
    await db.connection.transaction(twoMoves);
    await move('c', { parent: 'X' });
    expect(kinds(await heard)).toEqual(['a', 'b', 'c']);
    await watcher.return();
  });

  test('follows that of a write from beforeMove, and is absent after a veto', async () => {
    const { Node, Plain, first } = await plant();
    const beforeMove = async ({ node }) => {
      if (node.id === 'c') throw new Error('veto');
      await (node.id === 'a' ? Node : Plain).updateOne({ _id: 'X' }, { parent: node.id === 'a' ? 'T' : null });
    };
    const Ruled = await db.compile(db.schema({ history: true, beforeMove }, FIELDS), {
      collection: Node.collection.name,
    });
    const replay = await follow(db, Node);
    await Ruled.moveMany(['a'], { parent: 'T' });
    await errorOf(() => Ruled.moveMany(['c'], { parent: 'T' }));
    await replay();
    await Ruled.moveMany(['b'], { parent: 'T' });
    expect(kinds(await entriesSince(Node, first.seq))).toEqual(['X', 'a', null, 'b']);
  });

  test.skipIf(isSharded)('costs a lone append or move one more write, and at most two more reads', async () => {
    const costs = [];
    for (const name of ['Node', 'Plain']) {
      const Model = (await plant())[name];
      for (const id of ['m', 'n']) await Model.create(row(id, 'A'));
      // Only the model with the history has a hook, whose look-ups are not the history's.
      const lifted = { withHidden: true };
      for (const call of [
        () => Model.create([row('o', 'A')], lifted),
        () => Model.moveMany(['c'], { parent: 'T' }, lifted),
      ]) {
        const sent = await db.commands(call);
        const reads = sent.filter(({ find, pipeline }) => find || (pipeline && !pipeline.at(-1).$merge)).length;
        costs.push({ reads, writes: sent.length - reads });
        if (name === 'Plain') expect(JSON.stringify(sent)).not.toMatch(/history|hasGap/);
      }
    }
    const more = [0, 1].map((call) => ['writes', 'reads'].map((kind) => costs[call][kind] - costs[call + 2][kind]));
    expect(more).toEqual([
      [1, 0],
      [1, 1],
    ]);
  });
});

describe('an entry without moves', () => {
  test('stands for a rebuild, for a write to a tree that is not built, and for over 10,000 moves', async () => {
    const { Node, first } = await plant();
    await request.run({ user: 'admin' }, () => Node.rebuildTree());
    await Node.collection.insertOne({ _id: 'stray' });
    await Node.create(row('n', 'T'));
    await Node.collection.deleteMany({ _id: { $in: ['stray', 'n'] } });
    await Node.insertMany(
      times(10_001, (n) => ({ _id: `${n}`, parentId: 'T' })),
      { lean: true },
    );
    const entries = await entriesSince(Node, first.seq);
    expect([kinds(entries), entries[0].meta]).toEqual([[null, null, null], { user: 'admin' }]);
  });

  test('comes ahead of the next one after a writer without the option, however many calls changed nothing between', async () => {
    const { Node, Plain, first, move } = await plant();
    await Plain.moveMany(['a'], { parent: 'T' });
    await Node.updateOne({ _id: 'b' }, { parent: 'A' });
    await move('b', { parent: 'T' });
    await move('c', { parent: 'T' });
    expect(kinds(await entriesSince(Node, first.seq))).toEqual([null, 'b', 'c']);
  });

  test('comes when the record is dropped or restored, and seq rises even if the entries are gone too', async () => {
    const { Node, first, move } = await plant();
    const backup = await db.records(Node).findOne();
    await move('a', { parent: 'T' });
    await db.records(Node).replaceOne({}, backup);
    const Restarted = await db.compile(db.schema({ history: true }, FIELDS), { collection: Node.collection.name });
    await Restarted.moveMany(['b'], { parent: 'T' });
    await db.records(Node).deleteMany({});
    const last = await move('c', { parent: 'T' });
    expect(kinds(await entriesSince(Node, first.seq))).toEqual(['a', null, 'b', null, 'c']);
    await Promise.all([db.records(Node).deleteMany({}), entriesOf(Node).deleteMany({})]);
    await move('c', { parent: 'X' });
    expect(kinds(await entriesSince(Node, last.seq))).toEqual([null, 'c']);
  });
});

describe('undoChange', () => {
  test('leaves other nodes where they are now, and undoing it is a redo', async () => {
    const { Node, move } = await plant();
    const { seq } = await move('b', { parent: 'T' });
    await new Node(row('z')).moveTo({ parent: 'A', index: 0 });
    const undo = await Node.undoChange(seq);
    expect([await db.shape(Node), undo.undoes, undo]).toEqual(['A(z,a,b,c),T,X', seq, await latest(Node)]);
    expect(await Node.undoChange(seq)).toBeNull();
    await Node.undoChange(undo.seq);
    expect(await db.shape(Node)).toBe('A(z,a,c),T(b),X');
  });

  test('puts a node where its old neighbour was, if that has left', async () => {
    const { Node, move } = await plant();
    const { seq } = await move('b', { parent: 'T' });
    await move('a', { parent: 'X' });
    await Node.undoChange(seq);
    expect([await db.shape(Node), await Node.undoChange(seq)]).toEqual(['A(b,c),T,X(a)', null]);
  });

  test.each([
    ['has another parent', 'TREE_CONFLICT', (Node) => Node.moveMany(['c'], { parent: 'X' })],
    ['is deleted', 'TREE_CONFLICT', (Node) => Node.deleteOne({ _id: 'c' })],
    ['has lost its old parent', 'TREE_CONFLICT', (Node) => Node.deleteOne({ _id: 'A' })],
    ['has its old parent under it', 'TREE_CYCLE', (Node) => Node.moveMany(['A'], { parent: 'c' })],
  ])('changes nothing if a node %s', async (_, code, since) => {
    const { Node } = await plant();
    await Node.moveMany(['b', 'c'], { parent: 'T' });
    const { seq } = await latest(Node);
    await since(Node);
    await db.refuses(Node, code, () => Node.undoChange(seq));
    expect(await entriesSince(Node, seq)).toHaveLength(1);
  });

  test('is a conflict while a later move of the node stands', async () => {
    const { Node, move } = await plant('a,b,c,d,e');
    const [mine, theirs] = [await move('b', { after: 'd' }), await move('b', { index: 0 })];
    await db.refuses(Node, 'TREE_CONFLICT', () => Node.undoChange(mine.seq));
    const second = await Node.undoChange(theirs.seq);
    const first = await Node.undoChange(mine.seq);
    expect([await db.shape(Node), await Node.undoChange(mine.seq)]).toEqual(['a,b,c,d,e', null]);
    await Node.undoChange(first.seq);
    expect(await db.shape(Node)).toBe('a,c,d,b,e');
    await Node.undoChange(second.seq);
    expect(await db.shape(Node)).toBe('b,a,c,d,e');
    await db.refuses(Node, 'TREE_CONFLICT', () => Node.undoChange(mine.seq));
  });

  test.each([
    [
      [
        ['B', 'E'],
        ['A', 'D'],
      ],
      'B,C,D(A),E',
    ],
    [
      [
        ['C', 'E'],
        ['B', 'D'],
        ['A', 'D'],
      ],
      'C,D(B,A),E',
    ],
    [
      [
        ['C', 'E'],
        ['A', 'D'],
        ['B', 'D'],
      ],
      'C,D(A,B),E',
    ],
    [
      [
        ['C', 'E'],
        ['B', 'D'],
      ],
      'A,C,D(B),E',
    ],
  ])('follows the neighbours that have left: the first of %j undone is %s', async (moves, expected) => {
    const { Node, move } = await plant('A,B,C,D,E');
    const entries = [];
    for (const [id, parent] of moves) entries.push(await move(id, { parent }));
    await Node.undoChange(entries[0].seq);
    expect(await db.shape(Node)).toBe(expected);
  });

  test('refuses an insert, a delete, a rebuild and an unknown entry', async () => {
    const { Node } = await plant();
    await Node.deleteOne({ _id: 'X' });
    await Node.rebuildTree();
    const codes = [];
    for (const { seq } of [...(await Node.getHistory()), { seq: 5 }])
      codes.push(await codeOf(() => Node.undoChange(seq)));
    expect(codes).toEqual([...times(3, () => 'TREE_UNSUPPORTED_WRITE'), 'TREE_INVALID_OPTION']);
  });

  test('asks canNest and fires the move events', async () => {
    const { Node, move } = await plant();
    const events = [];
    const options = {
      history: true,
      canNest: (_, child) => child.id !== 'a',
      afterMove: (event) => events.push(event),
    };
    const Ruled = await db.compile(db.schema(options, FIELDS), { collection: Node.collection.name });
    const [b, a] = [await move('b', { parent: 'T' }), await move('a', { parent: 'T' })];
    await db.refuses(Node, 'TREE_RULE', () => Ruled.undoChange(a.seq));
    await Ruled.undoChange(b.seq);
    expect(events).toMatchObject([{ node: { id: 'b' }, from: { parentId: 'T' }, to: { parentId: 'A', index: 0 } }]);
  });
});

describe.each(['arrangeTree', 'syncTree'])('unchangedSince on %s', (call) => {
  const save = (Node, unchangedSince, more) => Node[call](input('X,T,A(c,b,a)'), { unchangedSince, ...more });

  test('refuses a stale editor, and lets a fresh one pass', async () => {
    const { Node, first, move } = await plant();
    const { seq } = await move('b', { parent: 'T' });
    for (const stale of [first.seq, 0]) await db.refuses(Node, 'TREE_CONFLICT', () => save(Node, stale));
    if (call === 'syncTree') await db.refuses(Node, 'TREE_CONFLICT', () => save(Node, first.seq, { dryRun: true }));
    await save(Node, seq);
    expect([await db.shape(Node), (await Node.getHistory()).length]).toEqual(['X,T,A(c,b,a)', 3]);
  });

  test('notices a writer without the option, and leaves an entry with which the next try passes', async () => {
    const { Node, Plain, first } = await plant();
    await Plain.moveMany(['b'], { parent: 'T' });
    for (const _ of [1, 2]) await db.refuses(Node, 'TREE_CONFLICT', () => save(Node, first.seq));
    const entries = await entriesSince(Node, first.seq);
    expect(kinds(entries)).toEqual([null]);
    await save(Node, entries[0].seq);
  });

  test('works after the entries have expired, and with 0 on a new tree', async () => {
    const { Node, first, move } = await plant();
    const { seq } = await move('b', { parent: 'T' });
    await entriesOf(Node).deleteMany({});
    await db.refuses(Node, 'TREE_CONFLICT', () => save(Node, first.seq));
    await save(Node, seq);
    await entriesOf(Node).deleteMany({});
    await save(Node, 0);
    await plant('');
    await Node[call]([], { unchangedSince: 0 });
    expect(await Node.getHistory()).toEqual([]);
  });
});

describe('after all the collections are restored', () => {
  /** Returns an entry that the restore has taken back. */
  async function takeBack({ Node, move }) {
    const collections = [db.collection(Node), db.records(Node), entriesOf(Node)];
    const backups = await Promise.all(collections.map((each) => each.find().toArray()));
    const lost = await move('b', { parent: 'T' });
    for (const [index, collection] of collections.entries()) {
      await collection.deleteMany({});
      await collection.insertMany(backups[index]);
    }
    return lost;
  }

  test('a seq is not used again, so a stale tab is refused', async () => {
    const { Node, ...rest } = await plant();
    const { seq } = await takeBack({ Node, ...rest });
    const save = () => Node.syncTree(input('A(a,c),T(b),X'), { unchangedSince: seq });
    await db.refuses(Node, 'TREE_CONFLICT', save);
    await Node.create(row('new', 'X'));
    await db.refuses(Node, 'TREE_CONFLICT', save);
  });

  test.each([0, 1, 2])('a watcher that is ahead is told to load again, after %i new entries', async (count) => {
    const { Node, move } = await plant();
    const { seq } = await takeBack({ Node, move });
    for (const id of ['a', 'c'].slice(0, count)) await move(id, { parent: 'X' });
    const watcher = Node.watchHistory({ after: seq, signal: AbortSignal.timeout(10_000) });
    expect((await watcher.next()).value?.moves).toBeNull();
    const last = await move('T', { index: 0 });
    expect((await take(watcher, count + 1)).at(-1)).toEqual(last);
    await watcher.return();
  });
});

describe('getHistory', () => {
  test('gives 100 entries, newest first, and pages by before', async () => {
    const { Node } = await plant();
    await Node.create(times(110, (n) => row(`${n}`, 'T')));
    const page = await Node.getHistory();
    expect(kinds(page)).toEqual(times(100, (n) => `${109 - n}`));
    expect(kinds(await Node.getHistory({ before: page.at(-1).seq, limit: 2 }))).toEqual(['9', '8']);
  });

  test('shows a tenant only its own tree, and no node that middleware hides', async () => {
    const { Node, first } = await plantShops('A(a,b)', one);
    await Node.create(row('T', null, { ...two, isHidden: true }));
    await Node.deleteOne({ _id: 'a' });
    const tree = (await entriesOf(Node).findOne({ 'moves.id': 'T' })).tree;
    for (const filter of [{ tree }, { $or: [{ tree }] }, { $and: [{ 'moves.id': 'T' }] }])
      expect(await Node.getHistory({ scope: one, filter })).toEqual([]);
    expect(kinds(await Node.getHistory({ node: 'b' }))).toEqual(['Aab']);
    expect(kinds(await Node.getHistory({ node: await Node.findById('b') }))).toEqual(['Aab']);
    expect(kinds(await Node.getHistory({ node: 'a', scope: one }))).toEqual(['a', 'Aab']);
    expect(await Node.getHistory({ node: 'T', scope: one })).toEqual([]);
    for (const options of [{ node: 'T' }, { node: 'T', scope: two }, { node: 'a' }])
      expect(await codeOf(() => Node.getHistory(options))).toBe('TREE_NODE_NOT_FOUND');
    for (const call of [() => Node.getHistory(), () => Node.watchHistory(), () => Node.undoChange(first.seq)])
      expect(await codeOf(call)).toBe('TREE_INVALID_OPTION');
  });
});

describe('watchHistory', () => {
  test('yields what follows the call or a seq, in order, across pages', async () => {
    const { Node, first, move } = await plant();
    const fromNow = Node.watchHistory();
    await move('b', { parent: 'T' });
    await Node.create(times(120, (n) => row(`${n}`, 'T')));
    const all = await entriesSince(Node, first.seq);
    expect(await take(fromNow, 121)).toEqual(all);
    expect(await take(Node.watchHistory({ after: 0 }), 122)).toEqual([first, ...all]);
    const waiting = take(fromNow, 1);
    expect([await move('c', { parent: 'T' })]).toEqual(await waiting);
  });

  test.runIf(hasTransactions)('hears an entry that was written before the call and committed after it', async () => {
    const { Node } = await plant();
    const { proxy, connection } = await db.connectThroughProxy();
    const Far = await db.compile(db.schema({ history: true }, FIELDS), {
      connection,
      collection: Node.collection.name,
    });
    await Far.getHistory();
    const session = await db.connection.startSession();
    session.startTransaction();
    await Node.moveMany(['b'], { parent: 'T' }, { session });
    await sleep(20);
    const resume = proxy.freeze();
    const watchers = times(20, () => Far.watchHistory({ signal: AbortSignal.timeout(10_000) }));
    const firsts = Promise.all(watchers.map((watcher) => watcher.next()));
    await session.commitTransaction().finally(() => session.endSession());
    resume();
    const entry = await latest(Node);
    expect((await firsts).map(({ value }) => value)).toEqual(times(20, () => entry));
    await Promise.all(watchers.map((watcher) => watcher.return()));
  });

  test('first yields an entry without moves if it has missed some that expired, and only then', async () => {
    const { Node, first, move } = await plant();
    const [a, b] = [await move('a', { parent: 'T' }), await move('b', { parent: 'T' })];
    const heard = (after, count) => take(Node.watchHistory({ after }), count);
    await entriesOf(Node).deleteMany({ seq: { $lte: a.seq } });
    const reload = ({ seq }) => ({ seq, at: expect.any(Date), moves: null });
    expect(await Promise.all([heard(first.seq, 2), heard(a.seq, 1)])).toEqual([[reload(a), b], [b]]);
    await entriesOf(Node).deleteMany({});
    const upToDate = heard(b.seq, 1);
    expect(await heard(a.seq, 1)).toEqual([reload(b)]);
    expect([await move('c', { parent: 'T' })]).toEqual(await upToDate);
  });

  test('serves 200 trees on five connections, reads nothing for a slow watcher, and ends without a trace', async () => {
    const { Node } = await plantShops('');
    const connection = await db.connect({ maxPoolSize: 5 });
    const schema = db.schema({ history: true, scope: 'shop' }, FIELDS);
    const Far = await db.compile(schema, { connection, collection: Node.collection.name });
    const stop = new AbortController();
    const watchers = times(200, (shop) => Far.watchHistory({ scope: { shop: `${shop}` }, signal: stop.signal }));
    const heard = Promise.all(watchers.map((watcher) => take(watcher, 1)));
    await Node.insertMany(times(200, (shop) => row(`n${shop}`, null, { shop })));
    expect(kinds((await heard).flat())).toEqual(times(200, (shop) => `n${shop}`));
    const sentIn = (ms) => db.commands(() => sleep(ms), connection);
    await Node.create(row('later', null, one));
    expect(await sentIn(300)).toEqual([]);

    const waiting = Promise.all(watchers.slice(2).map((watcher) => watcher.next()));
    const startedAt = performance.now();
    const sent = await sentIn(450);
    expect(sent.length).toBeLessThanOrEqual(2 + (performance.now() - startedAt) / 200);
    expect(await Far.countDocuments()).toBe(201);
    await Promise.all(watchers.slice(2, 100).map((watcher) => watcher.return()));
    stop.abort();
    expect(await waiting).toEqual(times(198, () => ({ done: true, value: undefined })));
    expect(await sentIn(300)).toEqual([]);
  });

  test.skipIf(isSharded)('outlasts a lost connection, and ends when the connection is closed', async () => {
    const { Node, first, move } = await plant();
    const { proxy, connection } = await db.connectThroughProxy();
    const Far = await db.compile(db.schema({ history: true }, FIELDS), {
      connection,
      collection: Node.collection.name,
    });
    const heard = [];
    const watching = (async () => {
      for await (const entry of Far.watchHistory({ after: first.seq })) heard.push(entry);
    })();
    let cuts = 0;
    proxy.onCommand = (command) => (command.name === 'find' && cuts++ < 4 ? command.hangUp() : command.pass());
    const entry = await move('b', { parent: 'T' });
    await vi.waitFor(() => expect(heard).toEqual([entry]), 20_000);
    await connection.close();
    await watching;
  });
});

test('four racing processes leave a history that replays, and a watcher hears all of it', async () => {
  const { Node } = await plant('');
  const watcher = Node.watchHistory();
  const taskOf = (seed) => ({ options: { history: true, transactions: seed > 2, deleteHooks: seed > 1 } });
  const reports = await race(db, Node, isStress ? 300 : 20, taskOf);
  const entries = await entriesSince(Node);
  expect([reports.flatMap(({ error }) => error ?? []), entries.length > 30]).toEqual([[], true]);
  expect(`${new Replica().replay(entries)}`).toBe(`${new Replica(await db.tree(Node))}`);
  expect(await take(watcher, entries.length)).toEqual(entries);
});

describe('the option', () => {
  test('is needed for the calls, which refuse what is no seq', async () => {
    const { Node, Plain } = await plant();
    const calls = [
      () => Plain.getHistory(),
      () => Plain.watchHistory(),
      () => Plain.undoChange(1),
      () => Plain.arrangeTree(input(START), { unchangedSince: 0 }),
      () => Node.getHistory({ before: '7' }),
      () => Node.getHistory({ limit: 0 }),
      () => Node.watchHistory({ after: Number.NaN }),
      () => Node.undoChange(),
      ...['yes', { ttl: 5 }, { meta: {} }, { expireAfterSeconds: -1 }].map((history) => () => db.schema({ history })),
    ];
    for (const call of calls) expect(await codeOf(call), `${call}`).toBe('TREE_INVALID_OPTION');
  });

  test('builds its indexes as autoIndex and createIndexes say, and lets an own static win', async () => {
    const schemaWith = (expireAfterSeconds, autoIndex) =>
      db.schema({ history: { expireAfterSeconds } }, {}, { autoIndex });
    const Node = await db.compile(schemaWith(60, false).static('getHistory', () => 'own'));
    const expiries = async () => (await entriesOf(Node).indexes()).map((index) => index.expireAfterSeconds);
    expect([await expiries(), Node.getHistory()]).toEqual([[undefined], 'own']);
    await Node.createIndexes();
    expect(await expiries()).toEqual([undefined, undefined, undefined, 60]);
    await db.compile(schemaWith(90, true), { collection: Node.collection.name });
    expect((await expiries()).at(-1)).toBe(90);
  });
});
