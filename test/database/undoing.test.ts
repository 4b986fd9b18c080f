/** Undo of any action, the entries of a caller, and edits in the history. */
import { describe, expect, test } from 'vitest';
import { flat, spell } from '../support/checker.js';
import { codeOf, errorOf, hasTransactions, isSharded, mongoose, useDatabase } from '../support/harness.js';
import { storedItems } from '../support/trash.js';

const db = useDatabase();
const OPTIONS = { trash: true, history: { fields: ['name'] } };
const trashed = async (Node) => (await storedItems(db, Node)).map((top) => spell([top])).sort();
const seqsOf = async (Node, work) => (await Node.collectChanges(work)).entries.map(({ seq }) => seq);

describe('undoChange', () => {
  test('undoes an add, a move and a delete as one change, and redoes them', async () => {
    const events = [];
    const afterMove = ({ node, from, to }) => events.push(`${node.name} ${from?.index} ${to?.index}`);
    const Node = await db.model({ ...OPTIONS, afterMove });
    const { C, a, b, D } = await db.plant(Node, 'C,a,b,D(d)');
    const seqs = await seqsOf(Node, async () => {
      await Node.moveMany([a, b], { parent: await C.addChild({ name: 'N' }) });
      await D.deleteOne();
    });
    events.length = 0;
    const { result: undo, entries } = await Node.collectChanges(() => Node.undoChange(seqs));
    expect([await db.shape(Node), await trashed(Node), undo.undoes, entries]).toEqual([
      'C,a,b,D(d)',
      ['N'],
      seqs,
      [undo],
    ]);
    expect([events.sort(), await Node.getHistory({ limit: 1 })]).toEqual([
      ['D undefined 3', 'N 0 undefined', 'a 0 1', 'b 1 2'],
      [undo],
    ]);
    expect([await Node.undoChange(seqs), await Node.undoChange([])]).toEqual([null, null]);
    await Node.undoChange(undo.seq);
    expect([await db.shape(Node), await trashed(Node)]).toEqual(['C(N(a,b))', ['D(d)']]);
  });

  test('works through a stack of actions, both ways', async () => {
    const Node = await db.model(OPTIONS);
    const { R, a, b } = await db.plant(Node, 'R(a,b)');
    const actions = [
      async () => Node.moveMany([a], { parent: await R.addChild({ name: 'F' }) }),
      async () => b.moveTo({ parent: await (await Node.findOne({ name: 'F' })).addChild({ name: 'G' }) }),
      () => Node.updateOne({ _id: b._id }, { name: 'b' }),
      () => Node.deleteOne({ name: 'F' }),
    ];
    let [stack, shapes] = [[], [await db.shape(Node)]];
    for (const action of actions) {
      stack.push(await seqsOf(Node, action));
      shapes.push(await db.shape(Node));
    }
    for (let round = 0; round < 3; round++) {
      const [next, seen] = [[], [await db.shape(Node)]];
      for (const seqs of stack.toReversed()) {
        next.push((await Node.undoChange(seqs))?.seq ?? []);
        seen.push(await db.shape(Node));
      }
      expect(seen).toEqual(shapes.toReversed());
      [stack, shapes] = [next, seen];
    }
  });

  test('a folder that was filled and deleted in one action stays in the trash without what it held', async () => {
    const Node = await db.model(OPTIONS);
    const { a } = await db.plant(Node, 'a(x),b');
    const seqs = await seqsOf(Node, async () => {
      const folder = await Node.create({ name: 'F' });
      await folder.addChild({ name: 'g' });
      await a.moveTo({ parent: folder });
      await folder.deleteOne();
    });
    await Node.undoChange(seqs);
    expect([await db.shape(Node), await trashed(Node)]).toEqual(['a(x),b', ['F(g)']]);
  });

  test.each([
    ['adds a child', (_, mine) => mine.addChild({ name: 'theirs' })],
    ['moves a node under it', (Node, mine) => Node.updateOne({ name: 'R' }, { parent: mine })],
    ['moves it', (Node, mine) => Node.moveMany([mine], { parent: null, index: 0 })],
    ['deletes it', (_, mine) => mine.deleteOne()],
  ])('my create cannot be undone once a colleague %s', async (_, interfere) => {
    const Node = await db.model(OPTIONS);
    await db.plant(Node, 'R');
    const { result: mine, entries } = await Node.collectChanges(() => Node.create({ name: 'mine' }));
    await interfere(Node, mine);
    await db.refuses(Node, 'TREE_CONFLICT', () => Node.undoChange(entries[0].seq));
  });

  test('a delete cannot be undone without its own item', async () => {
    const Node = await db.model(OPTIONS, { _id: String });
    const remove = async (options) => {
      await Node.create({ _id: 'a', name: 'a' });
      return seqsOf(Node, () => Node.deleteOne({ _id: 'a' }, options));
    };
    await remove();
    const forGood = await remove({ trash: false });
    await db.refuses(Node, 'TREE_CONFLICT', () => Node.undoChange(forGood));
    await Node.undoChange(await seqsOf(Node, () => Node.create({ _id: 'a', name: 'other' })));
    await db.refuses(Node, 'TREE_CONFLICT', () => Node.undoChange(forGood));
    await Node.emptyTrash({ ids: ['a'] });
    const emptied = await remove();
    await Node.emptyTrash({ ids: ['a'] });
    await db.refuses(Node, 'TREE_CONFLICT', () => Node.undoChange(emptied));
    const restored = await remove();
    await Node.restoreFromTrash('a');
    await db.refuses(Node, 'TREE_CONFLICT', () => Node.undoChange(restored));
    expect(await trashed(Node)).toEqual(['a']);
    await Node.undoChange((await Node.getHistory())[0].seq);
    await Node.undoChange(restored);
    expect([await db.shape(Node), await trashed(Node)]).toEqual(['a', ['a']]);
  });

  test.skipIf(isSharded)('a node comes back although its child has taken its name meanwhile', async () => {
    const Node = await db.compile(db.schema(OPTIONS).index({ parentId: 1, name: 1 }, { unique: true }));
    await db.plant(Node, 'R(a(a,b))');
    await Node.undoChange(await seqsOf(Node, () => Node.deleteOne({ 'treeInfo.depth': 1 }, { onDelete: 'reparent' })));
    expect(await db.shape(Node)).toBe('R(a(a,b))');
  });

  test('neither side of a change of scope can be undone, and nor can a hidden node be brought back', async () => {
    let hides = false;
    const schema = db.schema({ ...OPTIONS, scope: 'shop' }, { shop: String }).pre('find', function () {
      if (hides) this.where({ name: { $ne: 'h' } });
    });
    const Node = await db.compile(schema);
    const { a, h } = await db.plant(Node, 'a(x),h', { shop: 'A' });
    await a.updateOne({ shop: 'B' });
    const undoLast = async (shop) =>
      Node.undoChange((await Node.getHistory({ scope: { shop } }))[0].seq, { scope: { shop } });
    for (const shop of 'AB') await db.refuses(Node, 'TREE_UNSUPPORTED_WRITE', () => undoLast(shop));
    await h.deleteOne();
    hides = true;
    await db.refuses(Node, 'TREE_NODE_NOT_FOUND', () => undoLast('A'));
  });
});

describe('collectChanges', () => {
  test('gives each caller its own entries of a change that they share, and sends no query', async () => {
    const [Node, Other] = [await db.model(OPTIONS), await db.model(OPTIONS)];
    await db.plant(Node, 'R');
    const add = (name) => Node.collectChanges(async () => (await Other.create({ name })) && Node.create({ name }));
    const { result: each, entries: all } = await Node.collectChanges(() => Promise.all(['a', 'b', 'c'].map(add)));
    for (const { result, entries } of each) expect(entries.map(({ moves }) => moves[0].id)).toEqual([result._id]);
    expect(all).toEqual((await Node.getHistory({ limit: 3 })).reverse());
    expect(await db.commands(() => Node.collectChanges(() => 1))).toEqual([]);
    expect((await Node.collectChanges(() => Node.rebuildTree())).entries).toMatchObject([{ moves: null }]);
    expect(await codeOf(() => Node.collectChanges(Promise.resolve()))).toBe('TREE_INVALID_OPTION');
  });

  test.runIf(hasTransactions && !isSharded)('leaves out what a transaction has taken back', async () => {
    const { proxy, connection } = await db.connectThroughProxy();
    const Node = await db.compile(db.schema(OPTIONS), { connection });
    await db.plant(Node, 'R');
    const refused = { ok: 0, code: 251, errmsg: 'no such transaction', errorLabels: ['TransientTransactionError'] };
    void proxy.next(({ name }) => name === 'commitTransaction').then((command) => command.answer(refused));
    const add = (name) => (session) => Node.create([{ name }], { session });
    const { entries } = await Node.collectChanges(async () => {
      await connection.transaction(add('twice'));
      await errorOf(() =>
        connection.transaction((session) => add('never')(session).then(() => Promise.reject(new Error('no')))),
      );
    });
    expect([await db.shape(Node), entries]).toEqual(['R,twice', await Node.getHistory({ limit: 1 })]);
  });
});

describe('history.fields', () => {
  const pipeline = mongoose.version.startsWith('8.') ? {} : { updatePipeline: true };
  test.each([
    ['save', (_, { a }) => a.set({ name: 'n' }).save(), 'a'],
    ['a save with its parent', (Node, { a, R }) => Node.updateOne({ _id: a._id }, { name: 'n', parent: R }), 'a'],
    ['updateMany', (Node, { R }) => Node.updateMany({ parent: R }, { name: 'n' }), 'ab'],
    ['findOneAndUpdate', (Node) => Node.findOneAndUpdate({ name: 'a' }, { $unset: { name: 1 } }), 'a'],
    ['a pipeline', (Node) => Node.updateOne({ name: 'a' }, [{ $set: { name: { $toUpper: '$name' } } }], pipeline), 'a'],
    ['a replacement', (Node) => Node.replaceOne({ name: 'a' }, { hits: 1 }), 'a'],
    ['an upsert that matches', (Node) => Node.updateOne({ name: 'a' }, { name: 'n' }, { upsert: true }), 'a'],
    [
      'bulkWrite',
      (Node) => Node.bulkWrite([...'ab'].map((name) => ({ updateOne: { filter: { name }, update: { name: 'n' } } }))),
      'ab',
    ],
    ['bulkSave', (Node, { a }) => Node.bulkSave([a.set({ name: 'n' })]), 'a'],
    [
      'a sync',
      (Node, { R, a, b }) =>
        Node.syncTree(
          [
            { _id: a._id, name: 'n' },
            { _id: b._id, hits: 1 },
          ],
          { parent: R },
        ),
      'a',
    ],
    ['an element of an array', (Node) => Node.updateOne({ name: 'a' }, { 'tags.0.label': 'n' }), 'a'],
  ])('%s lists the node as edited', async (_, edit, expected) => {
    const Node = await db.model(
      { history: { fields: ['name', 'tags.label'] } },
      { hits: Number, tags: [{ label: String }] },
    );
    const nodes = await db.plant(Node, 'R(a,b)');
    const before = await db.docs(Node);
    const { entries } = await Node.collectChanges(() => edit(Node, nodes));
    expect(entries.flatMap(({ edited }) => edited)).toEqual([...expected].map((name) => nodes[name]._id));
    expect([entries[0].moves, await Node.undoChange(entries[0].seq)]).toEqual([[], null]);
    expect(await Node.getHistory({ node: nodes.a })).toHaveLength(2);
    expect([await db.docs(Node), flat(await db.tree(Node)).length]).toEqual([
      expect.not.arrayContaining([before[1]]),
      3,
    ]);
  });

  test('any other update stays plain, and one that matches nothing leaves no entry', async () => {
    const Node = await db.model(OPTIONS, { hits: Number });
    const { a } = await db.plant(Node, 'a');
    expect(await db.commands(() => a.updateOne({ $inc: { hits: 1 } }))).toHaveLength(1);
    expect(await seqsOf(Node, () => Node.updateOne({ name: 'nobody' }, { name: 'n' }))).toEqual([]);
  });

  test('an old tab reverts neither a rename nor an edit that the history cannot see', async () => {
    const Node = await db.model(OPTIONS, { hits: Number });
    const { Shop } = await db.plant(Node, 'Home,Shop');
    const load = async () => [await Node.getTree({ lean: true }), { unchangedSince: (await Node.getHistory())[0].seq }];
    await Shop.updateOne({ hits: 1 });
    const old = await load();
    await Shop.updateOne({ hits: 2 });
    await db.refuses(Node, 'TREE_INVALID_OPTION', () => Node.syncTree(...old));
    await Shop.set({ name: 'Store' }).save();
    await db.refuses(Node, 'TREE_CONFLICT', () => Node.syncTree(...old));
    const [tree, since] = await load();
    tree[0].name = 'Start';
    await Node.syncTree(tree, since);
    expect(await db.shape(Node)).toBe('Start,Store');
  });

  test('a misspelt field is refused by name', async () => {
    const Node = await db.model({ history: { fields: ['nmae'] } });
    expect((await errorOf(() => Node.create({ name: 'a' }))).message).toMatch(/"nmae"/);
  });
});
