import { beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { flat, spell } from '../support/checker.js';
import { errorOf, hasTransactions, isSharded, isStress, mongoose, times, useDatabase } from '../support/harness.js';
import { seeded } from '../support/random.js';

const db = useDatabase();
const scope = { shop: 'A' };

describe.runIf(hasTransactions && !isSharded)('commands on a scoped model, commit included', () => {
  const fields = { shop: String, code: { type: String, index: true } };
  const costOf = async (call) => (await db.commands(call)).length;
  const all = (count, call) => () => Promise.all(times(count, call));
  let Node;
  let n;

  beforeAll(async () => {
    Node = await db.model({ scope: 'shop' }, fields, { timestamps: true });
  });

  beforeEach(async () => {
    await db.clear(Node);
    const many = times(200, (i) => `m${i}${i % 2 ? `(k${i})` : ''}`);
    n = await db.plant(Node, `R(a(x(y)),b(z),c),S(${many}),T(t1,t2)`, scope);
  });

  test.each([
    ['addChild', 6, () => n.a.addChild({ name: 'new' }), 'R(a(x(y),new),'],
    ['a save with a new parent', 7, () => n.a.set({ parent: n.b }).save(), 'R(b(z,a(x(y))),c)'],
    ['moveTo before a sibling', 8, () => n.b.moveTo({ before: n.a }), 'R(b(z),a(x(y)),c)'],
    ['moveTo before one of many', 8, () => n.a.moveTo({ before: n.m100 }), ',a(x(y)),m100,'],
    ['moveTo an index', 8, () => n.a.moveTo({ parent: n.S, index: 1 }), 'S(m0,a(x(y)),m1('],
    ['moveUp', 7, () => n.b.moveUp(), 'R(b(z),a(x(y)),c)'],
    ['the delete of a leaf', 5, () => n.z.deleteOne(), 'R(a(x(y)),b,c)'],
    [
      'a body that repeats the parent',
      3,
      () => Node.findByIdAndUpdate(n.a.id, { name: 'A', parentId: n.R.id, ...scope }),
      'R(A(x(y)),b',
    ],
  ])('%s takes at most %i', async (_, most, call, shape) => {
    expect(await costOf(call)).toBeLessThanOrEqual(most);
    expect(await db.shape(Node)).toContain(shape);
  });

  test.each(['_id', 'code'])('1,000 upserts by %s take at most 25, new or unchanged', async (key) => {
    const ids = times(1000, () => new Node()._id);
    const operations = times(1000, (i) => ({
      updateOne: {
        filter: key === '_id' ? { _id: ids[i] } : { code: `c${i}` },
        update: {
          $set: { ...scope, code: `c${i}`, name: `u${i}`, parentId: i < 10 ? n.c._id : ids[i % 10] },
          $setOnInsert: key === '_id' ? {} : { _id: ids[i] },
        },
        upsert: true,
      },
    }));
    for (const counts of [
      { upsertedCount: 1000, matchedCount: 0 },
      { upsertedCount: 0, matchedCount: 1000 },
    ])
      expect(
        await costOf(async () => expect(await Node.bulkWrite(operations)).toMatchObject(counts)),
      ).toBeLessThanOrEqual(25);
    expect(await db.shape(Node)).toContain(
      `c(${times(10, (i) => `u${i}(${times(99, (j) => `u${i + 10 * j + 10}`)})`)})`,
    );
  });

  test('a bulkWrite of 200 moves takes at most 25, and so does one of 200 deletes', async () => {
    const filters = times(200, (i) => ({ _id: n[`m${i}`]._id }));
    const moves = filters.map((filter, i) => ({ updateOne: { filter, update: { parent: n[`t${1 + (i % 2)}`] } } }));
    expect(await costOf(() => Node.bulkWrite(moves))).toBeLessThanOrEqual(25);
    expect(await db.shape(Node)).toContain(`,S,T(t1(${times(100, (i) => `m${2 * i}`)}),t2(m1(k1),`);
    expect(
      await costOf(() => Node.bulkWrite(filters.map((filter) => ({ deleteOne: { filter } })))),
    ).toBeLessThanOrEqual(25);
    expect(await db.shape(Node)).toBe('R(a(x(y)),b(z),c),S,T(t1,t2)');
  });

  test.each([
    ['save', (node) => node.set({ parent: n.t1 }).save()],
    ['updateOne', (node) => Node.updateOne({ _id: node._id }, { parent: n.t1, code: 'moved' })],
    ['moveTo', (node) => node.moveTo({ before: n.t2 })],
  ])('200 callers that move by %s at once take at most 100', async (_, move) => {
    expect(await costOf(all(200, (i) => move(n[`m${i}`])))).toBeLessThanOrEqual(100);
    const [, S, T] = await db.tree(Node);
    expect([S.children.length, flat(T.children).length]).toEqual([0, 302]);
  });

  test('200 callers that create at once, with an afterMove, take at most 30', async () => {
    const indexes = [];
    const Watched = await db.model({ scope: 'shop', afterMove: ({ to }) => indexes.push(to.index) }, fields);
    const parent = await Watched.create(scope);
    expect(await costOf(all(200, (name) => Watched.create({ name, parent })))).toBeLessThanOrEqual(30);
    expect([indexes, spell((await db.tree(Watched))[0].children)]).toEqual([
      [0, ...times(200, (i) => i)],
      `${times(200, String)}`,
    ]);
  });

  test('1,000 scopes take at most 25 to insert, 25 to verify and 100 to rebuild', async () => {
    await db.clear(Node);
    expect(await costOf(() => Node.insertMany(times(1000, (shop) => ({ shop }))))).toBeLessThanOrEqual(25);
    expect(
      await costOf(async () => expect(await Node.verifyTree()).toMatchObject({ ok: true, checked: 1000 })),
    ).toBeLessThanOrEqual(25);
    await db.collection(Node).updateMany({}, { $unset: { treeInfo: 1 } });
    expect(await costOf(async () => expect((await Node.rebuildTree()).changed).toBe(1000))).toBeLessThanOrEqual(100);
    expect(await db.docs(Node, { 'treeInfo.nv': 1 })).toHaveLength(1000);
    expect(await db.records(Node).countDocuments({ note: { $exists: true } })).toBe(0);
  });
});

function randomStatement({ below, pick }) {
  const [id, code] = [() => `n${below(25)}`, () => `c${below(40)}`];
  const parentId = () => (below(5) === 0 ? null : id());
  const filter = () => pick([{ _id: id() }, { _id: id() }, { code: code() }, { _id: id(), parentId: parentId() }]);
  const upsert = (_id) => ({ $set: { parentId: parentId() }, $setOnInsert: { _id, name: _id } });
  const _id = id();
  return pick([
    ...times(3, () => ({ insertOne: { document: { _id, name: _id, code: code(), parentId: parentId() } } })),
    ...times(3, () => ({ updateOne: { filter: filter(), update: { parentId: parentId() } } })),
    { updateOne: { filter: filter(), update: { code: code() } } },
    { updateOne: { filter: filter(), update: { parentId: parentId(), code: code(), $inc: { hits: 1 } } } },
    { updateOne: { filter: { code: code() }, update: upsert(_id), upsert: true } },
    { updateOne: { filter: { _id }, update: { name: _id, code: code(), parentId: parentId() }, upsert: true } },
    {
      replaceOne: {
        filter: { _id },
        replacement: { name: _id, code: code(), ...(below(2) && { parentId: parentId() }) },
      },
    },
    { updateMany: { filter: { _id: { $in: [id(), id()] } }, update: { parentId: parentId() } } },
    { deleteOne: { filter: filter() } },
    { deleteOne: { filter: { _id } } },
  ]);
}

const STRATEGIES = ['cascade', 'reparent', 'makeRoots', 'restrict'];
const COUNTS = ['insertedCount', 'matchedCount', 'modifiedCount', 'upsertedCount', 'deletedCount'];

/** The order in which plain Mongoose sends an unordered bulk. Older versions sort its indexes as text. */
async function unorderedOrder(count) {
  const Plain = await db.compile(new mongoose.Schema({ _id: Number }));
  const inserts = times(count, (_id) => ({ insertOne: { document: { _id } } }));
  const [{ documents }] = await db.commands(() => Plain.bulkWrite(inserts, { ordered: false }));
  return documents.map(({ _id }) => _id);
}

test.each(times(isStress ? 24 : 4, (seed) => [seed, STRATEGIES[seed % 4]]))(
  'seed %i, onDelete %s: a bulkWrite means what its statements mean as single calls',
  async (seed, onDelete) => {
    const random = seeded(seed);
    const schema = () =>
      db.schema(
        { onDelete, maxDepth: 5 },
        { _id: String, code: { type: String, unique: true }, hits: Number },
        { versionKey: false },
      );
    const [Bulk, Single] = [await db.compile(schema()), await db.compile(schema())];
    const alone = ([name, { document, filter, update, replacement, upsert }]) =>
      document
        ? Single.create(document).then(() => ({ insertedCount: 1 }))
        : Single[name](filter, update ?? replacement, { upsert });
    const stateOf = async (Model) =>
      (await db.tree(Model)) &&
      (await db.docs(Model)).map(({ treeInfo: { stamp, ...info }, ...doc }) => ({ ...doc, info }));

    const unordered = await unorderedOrder(25);

    for (let round = 0; round < (isStress ? 12 : 6); round++) {
      const [statements, ordered] = [times(25, () => randomStatement(random)), round % 3 === 2];
      const expected = { failures: [], ...Object.fromEntries(COUNTS.map((name) => [name, 0])) };
      const asSent = ordered ? statements : unordered.map((index) => statements[index]);
      for (const [index, statement] of structuredClone(asSent).entries()) {
        if (ordered && expected.failures.length > 0) break;
        const result = await alone(Object.entries(statement)[0]).catch(({ code }) =>
          expected.failures.push([index, code]),
        );
        for (const name of COUNTS) expected[name] += result[name] ?? 0;
      }
      const { result, writeErrors = [] } = await Bulk.bulkWrite(statements, { ordered }).then(
        (result) => ({ result }),
        (error) => error,
      );
      const found = {
        failures: writeErrors.map(({ index, code }) => [index, code]),
        ...Object.fromEntries(COUNTS.map((name) => [name, result[name]])),
      };
      expect(found, `round ${round}`).toEqual(expected);
      expect(await stateOf(Bulk), `round ${round}`).toEqual(await stateOf(Single));
    }
  },
);

test('callers that share a batch each get their own result, and a refusal costs the others nothing', async () => {
  const Node = await db.compile(db.schema().index({ name: 1 }, { unique: true }));
  const { a, b, c, d, e, x } = await db.plant(Node, 'a(x),b,c,d,e');
  const outcomes = await Promise.allSettled([
    Node.updateOne({ _id: b._id }, { parent: a }),
    Node.updateOne({ _id: a._id }, { parent: x }),
    Node.updateOne({ _id: x._id }, { parent: a }),
    Node.create({ name: 'a' }),
    Node.findByIdAndDelete(c._id).then(({ name }) => name),
    Node.deleteOne({ _id: new Node()._id }),
    Node.updateOne({ $bad: 1 }, { parent: null }, { strictQuery: false }),
    d.moveTo({ after: e }).then(({ nvDivDv }) => nvDivDv),
  ]);
  expect(
    outcomes.map(
      ({ value, reason }) => reason?.code ?? reason?.name ?? value.modifiedCount ?? value.deletedCount ?? value,
    ),
  ).toEqual([1, 'TREE_CYCLE', 0, 11000, 'c', 0, 2, 6]);
  expect(await db.shape(Node)).toBe('a(x,b),e,d');
});

describe('a bulk means what its statements mean one by one', () => {
  const insert = (document) => ({ insertOne: { document } });
  const update = (filter, update, more) => ({ updateOne: { filter, update, ...more } });
  const failuresIn = ({ writeErrors }) => writeErrors.map(({ index, code }) => [index, code]);

  test.each([
    ['a map', { type: Map, of: String }],
    ['a subdocument', new mongoose.Schema({ erp: { type: String, get: (id) => `#${id}` } })],
  ])('where a filter looks into %s that an earlier statement has written', async (_, ext) => {
    const Node = await db.model({}, { ext });
    const upsert = (name) => update({ 'ext.erp': '7' }, { name, ext: { erp: '7' } }, { upsert: true });
    await Node.bulkWrite([upsert('a'), upsert('b')]);
    await Node.bulkWrite([insert({ name: 'c', ext: { erp: '8' } }), update({ 'ext.erp': '8' }, { name: 'd' })]);
    expect(await db.shape(Node)).toBe('b,d');
  });

  test('where a filter for one node matches in several trees', async () => {
    const Node = await db.model({ scope: 'shop', lockTimeoutMs: 2000 }, { shop: String });
    for (const shop of 'AB') await db.plant(Node, 'sale', { shop });
    await Node.bulkWrite([update({ name: 'sale' }, { name: 'offers' }), insert({ name: 'new', ...scope })]);
    expect([await db.shape(Node, scope), await db.shape(Node, { shop: 'B' })]).toEqual(['offers,new', 'sale']);
  });

  test('where the server refuses a statement that matches nothing', async () => {
    const Node = await db.model();
    await db.plant(Node, 'a');
    const contradictory = update({ name: 'none' }, { $set: { name: 'x' }, $unset: { name: 1 } });
    const error = await errorOf(() =>
      Node.bulkWrite([update({ name: 'a' }, { name: 'b' }, { upsert: true }), contradictory]),
    );
    expect([failuresIn(error), error.result.modifiedCount, await db.shape(Node)]).toEqual([[[1, 40]], 1, 'b']);
  });

  test.each([{}, { scope: 'shop' }])('where the server refuses a hint or a filter, with %j', async (options) => {
    const Node = await db.model(options, { shop: { type: String, default: 'A' } });
    const statements = [
      insert({ name: 'a' }),
      { deleteOne: { filter: { name: 'a' }, hint: 'none' } },
      { deleteMany: { filter: { shop: { $regex: '(' } } } },
      insert({ name: 'b' }),
    ];
    const error = await errorOf(() => Node.bulkWrite(statements, { ordered: false }));
    const told = [error.writeErrors.map(({ index }) => index), error.result.insertedCount];
    expect([...told, await db.shape(Node)]).toEqual([[1, 2], 2, 'a,b']);
  });

  test('where a refusal takes back the edit of a node that a delete has also handed on', async () => {
    const Node = await db.model(
      { onDelete: 'reparent' },
      { code: { type: String, unique: true, sparse: true } },
      { timestamps: true },
    );
    const { P } = await db.plant(Node, 'G(P(h))');
    await Node.create({ name: 'x', code: 'taken' });
    const error = await errorOf(() =>
      Node.bulkWrite([
        update({ name: 'h' }, { name: 'h2' }, { upsert: true }),
        { deleteOne: { filter: { _id: P._id } } },
        insert({ name: 'n', code: 'taken' }),
      ]),
    );
    expect([failuresIn(error), error.result.matchedCount, await db.shape(Node)]).toEqual([[[2, 11000]], 1, 'G(h2),x']);
  });

  test('for the version and the event of a node that a delete hands on', async () => {
    const parents = [];
    const afterMove = ({ node, to }) => to || parents.push(`${node.parentId}`);
    const Node = await db.model({ onDelete: 'reparent', afterMove }, {}, { optimisticConcurrency: true });
    const { G, P, x } = await db.plant(Node, 'G(P),x');
    await Node.bulkWrite([update({ _id: x._id }, { parent: P }), { deleteOne: { filter: { _id: P._id } } }]);
    expect([(await Node.findById(x)).__v, await db.shape(Node)]).toEqual([1, 'G(x)']);

    const Plain = await db.model({ onDelete: 'reparent', afterMove });
    const n = await db.plant(Plain, 'G(P(h))');
    await Plain.bulkWrite([n.P, n.h].map(({ _id }) => ({ deleteOne: { filter: { _id } } })));
    expect([parents, await db.shape(Plain)]).toEqual([[G.id, n.G.id, n.G.id], 'G']);
  });

  describe.each([true, false])('where an upsert needs a unique value, with transactions: %s', (transactions) => {
    const takes = update({ _id: 'new' }, { name: 'a', parentId: null }, { upsert: true });
    const takesId = update(
      { name: 'again' },
      { $set: { parentId: null }, $setOnInsert: { _id: 'a' } },
      { upsert: true },
    );
    const frees = update({ _id: 'a' }, { name: 'freed', parentId: 'b' });
    const deletes = { deleteOne: { filter: { _id: 'a' } } };

    test.each([
      ['that a later update frees', [takes, frees], [[0, 11000]], 'b(freed)'],
      ['that a later delete frees', [takes, deletes], [[0, 11000]], 'b'],
      ['that is the id of a node deleted later', [takesId, deletes], [[0, 11000]], 'b'],
      ['that an earlier update frees', [frees, takes], [], 'b(freed),a'],
      ['that an earlier delete frees', [deletes, takes], [], 'b,a'],
      ['that is the id of a node deleted earlier', [deletes, takesId], [], 'b,again'],
    ])('%s', async (_, statements, failures, shape) => {
      const Node = await db.compile(db.schema({ transactions }, { _id: String }).index({ name: 1 }, { unique: true }));
      await Node.insertMany(['a', 'b'].map((name) => ({ _id: name, name })));
      const found = await Node.bulkWrite(structuredClone(statements), { ordered: false }).then(() => [], failuresIn);
      expect([found, await db.shape(Node)]).toEqual([failures, shape]);
    });
  });

  describe.runIf(hasTransactions)("in the caller's transaction", () => {
    const inTransaction = (Node, statements, options) =>
      db.connection.transaction((session) => Node.bulkWrite(statements, { session, ...options }));

    test('where a unique value is freed and then taken', async () => {
      const Node = await db.compile(db.schema().index({ name: 1 }, { unique: true }));
      await db.plant(Node, 'P(d),x');
      await inTransaction(Node, [{ deleteOne: { filter: { name: 'P' } } }, update({ name: 'x' }, { name: 'd' })]);
      expect(await db.shape(Node)).toBe('d');

      const Folder = await db.compile(
        db.schema({ onDelete: 'reparent' }).index({ parentId: 1, name: 1 }, { unique: true }),
      );
      const { a } = await db.plant(Folder, 'G(a)');
      await inTransaction(Folder, [insert({ name: 'a', parent: a }), { deleteOne: { filter: { _id: a._id } } }]);
      expect(await db.shape(Folder)).toBe('G(a)');
    });

    test.each([
      [[insert({ name: 'a' })], 2],
      [[insert({ name: 'new' }), insert({ name: 'a' }), insert({ name: 'never' })], 3],
      [
        [update({ name: 'c' }, { $inc: { hits: 1 } }), update({ name: 'c' }, { name: 'a' }), insert({ name: 'never' })],
        3,
      ],
    ])("for the index of the server's refusal: %j", async (last, index) => {
      const Node = await db.compile(db.schema({}, { hits: Number }).index({ name: 1 }, { unique: true }));
      const { a, b, c } = await db.plant(Node, 'a,b,c');
      const moves = [a, b].map(({ _id }) => update({ _id }, { parent: c }));
      const error = await errorOf(() => inTransaction(Node, [...moves, ...last]));
      expect([error.name, failuresIn(error), await db.shape(Node)]).toEqual([
        'MongoBulkWriteError',
        [[index, 11000]],
        'a,b,c',
      ]);
    });
  });

  test("and a caller's invalid collation fails that caller alone", async () => {
    const Node = await db.model({ scope: 'shop' }, { shop: String, code: Number });
    const [a] = await Node.insertMany([...'abc'].map((name, code) => ({ name, code, ...scope })));
    const outcomes = await Promise.allSettled([
      Node.updateOne({ code: 1 }, { parent: a }, { collation: { locale: 'none' } }),
      Node.updateOne({ code: 2 }, { parent: a }),
    ]);
    expect([...outcomes.map(({ status }) => status), await db.shape(Node)]).toEqual([
      'rejected',
      'fulfilled',
      'a(c),b',
    ]);
  });

  test("where the call has options that only a statement's own count for", async () => {
    const Node = await db.model();
    const statements = [insert({ name: 'a' }), update({ name: 'A' }, { name: 'x' })];
    await Node.bulkWrite(statements, { upsert: true, collation: { locale: 'en', strength: 1 } });
    expect(await db.shape(Node)).toBe('a');
  });

  test('where a node is deleted, inserted and deleted again, with delete hooks', async () => {
    const [schema, hooks] = [db.schema({ deleteHooks: true }, { _id: String }), []];
    for (const when of ['pre', 'post'])
      schema[when]('deleteOne', { document: true, query: false }, function () {
        hooks.push(`${when} ${this.name}`);
      });
    const Node = await db.compile(schema);
    const remove = { deleteOne: { filter: { _id: 'x' } } };
    await Node.bulkWrite([insert({ _id: 'x', name: 'a' }), remove, insert({ _id: 'x', name: 'b' }), remove]);
    expect([hooks, await db.shape(Node)]).toEqual([['pre a', 'pre b', 'post a', 'post b'], '']);
  });

  test('where bulkSave has a plain edit of a node that is gone', async () => {
    const Node = await db.model();
    const { gone } = await db.plant(Node, 'gone');
    await db.clear(Node);
    const documents = [new Node({ name: 'a' }), gone.set({ name: 'edited' }), new Node({ name: 'b' })];
    const { name } = await errorOf(() => Node.bulkSave(documents));
    expect([name, await db.shape(Node)]).toEqual(['MongooseBulkSaveIncompleteError', 'a,b']);
  });
});

test('an index far into a large family is found by seeks', async () => {
  const Node = await db.model();
  const order = times(1500, (i) => `s${i}`);
  const n = await db.plant(Node, `R(${order})`);
  for (const [name, index] of [
    ['s3', 1200],
    ['s1400', -900],
    ['s700', 0],
    ['s5', 1499],
  ]) {
    await n[name].moveTo({ parent: n.R, index });
    order.splice(order.indexOf(name), 1);
    order.splice(index < 0 ? 1500 + index : index, 0, name);
  }
  expect(await db.shape(Node)).toBe(`R(${order})`);
});
