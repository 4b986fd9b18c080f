/** What makes a read true of one moment: its snapshot, its sort, and the filter that it shows. */

import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { spell } from '../support/checker.js';
import {
  codeOf,
  errorOf,
  hasTransactions,
  isProbe,
  isSharded,
  isStress,
  names,
  times,
  useDatabase,
} from '../support/harness.js';

const db = useDatabase();

test('a delete of a page beside a drag takes only that page', async () => {
  const Node = await db.model();
  for (let run = 0; run < 10; run++) {
    await db.clear(Node);
    const { P, A, D, X } = await db.plant(Node, 'P(A,B,C,D,E),X');
    await Promise.all([Node.moveMany([X], { before: A }), P.getChildren({ after: D }).deleteMany()]);
    expect(await db.shape(Node)).toBe('P(X,A,B,C,D)');
  }
});

describe.each([
  ['after a node', ({ P, D }) => P.getChildren({ after: D }), 'E'],
  ['with a limit', ({ P }) => P.getChildren().skip(1).limit(2), 'A,B'],
  ['of a neighbour', ({ B }) => B.getPreviousSibling(), 'A'],
])('a write that is chained on a read %s', (_, read, meant) => {
  test.each(['deleteMany', 'updateMany', ...(hasTransactions ? ['updateMany in a transaction'] : [])])(
    'waits for a leased change that is half done: %s',
    async (write) => {
      const fields = { isMarked: Boolean };
      const [ours, theirs] = [await db.connectThroughProxy(), await db.connectThroughProxy()];
      const Node = await db.compile(db.schema({}, fields), ours);
      const collection = Node.collection.name;
      const Rival = await db.compile(db.schema({ transactions: false }, fields), { ...theirs, collection });
      const n = await db.plant(Node, 'P(A,B,C,D,E),X');

      let [written, goOn] = [undefined, () => {}];
      ours.proxy.onCommand = (command) => command.pass().then(() => command.name === 'findAndModify' && goOn());
      const writing = () => {
        if (write === 'deleteMany') return read(n).deleteMany();
        const update = (session) => read(n).session(session).updateMany({}, { isMarked: true });
        return write === 'updateMany' ? update(null) : ours.connection.transaction(update);
      };
      theirs.proxy.onCommand = async (command) => {
        const shift = command.body.updates?.find(({ multi }) => multi);
        if (shift && !written) {
          // The server shifts the siblings one by one, and has come this far.
          const updates = [{ ...shift, q: { ...shift.q, name: { $in: ['A', 'B', 'C'] } } }];
          await db.native.command({ update: collection, updates });
          written = Promise.resolve(writing());
          await Promise.race([written, new Promise((resolve) => (goOn = resolve))]);
        }
        await command.pass();
      };
      await Rival.moveMany([n.X._id], { before: n.A._id });
      await written;
      const untouched = names(await Node.find({ isMarked: null }).sort('nvDivDv')).split(',');
      expect(`${[...'PXABCDE'].filter((name) => !untouched.includes(name))}`).toBe(meant);
    },
  );
});

test('an old document reads from where its node is now', async () => {
  const Node = await db.model({ scope: 'shop' }, { shop: String });
  const { A, a2 } = await db.plant(Node, 'A(a1,a2),B', { shop: 'a' });
  await (await Node.create({ name: 'Z', shop: 'a' })).moveTo({ index: 0 });
  expect([await a2.getNextSibling(), (await a2.getPrevious()).name, await a2.getOutlineNumber()]).toEqual([
    null,
    'a1',
    '2.2',
  ]);
  const { O } = await db.plant(Node, 'O', { shop: 'b' });
  await Node.updateOne({ _id: A._id }, { shop: 'b', parent: O });
  expect([names(await A.getChildren()), await a2.getPathNames()]).toEqual(['a1,a2', ['O', 'A', 'a2']]);
});

describe('after and before', () => {
  async function pages(read, size) {
    const seen = [];
    for (let page = await read().limit(size); page.length > 0; page = await read(page.at(-1).id).limit(size))
      if (seen.push(names(page)) > 20) break;
    return seen;
  }

  test('follow a chained sort, and the order option', async () => {
    const { P } = await db.plant(await db.model(), 'P(d,b,f,a,e,c)');
    expect(await pages((after) => P.getChildren({ after }).sort('name'), 2)).toEqual(['a,b', 'c,d', 'e,f']);
    expect(await pages((after) => P.getChildren({ after }).sort('-nvDivDv'), 2)).toEqual(['c,e', 'a,f', 'b,d']);
    const Sorted = await db.model({ order: '-name' });
    const { Q, c } = await db.plant(Sorted, 'Q(d,b(x,y),f,a,e,c),R');
    expect(await pages((after) => Q.getChildren({ after }), 4)).toEqual(['f,e,d,c', 'b,a']);
    expect(await pages((after) => Q.getDescendants({ after }), 3)).toEqual(['f,e,d', 'c,b,a', 'y,x']);
    expect(await pages((after) => Sorted.getRoots({ after }), 1)).toEqual(['R', 'Q']);
    expect(names(await Q.getChildren({ before: c }))).toBe('f,e,d');
  });

  test('split any sorted list at any node, with ties, missing values and mixed types', async () => {
    const Node = await db.model({}, { score: {}, tag: String });
    const { P } = await db.plant(Node, `P(${times(7, (i) => `n${i}`)})`);
    const scores = [undefined, null, Number.NaN, -1, 2, 2.5, '', 'x', true, new Date(5), { a: 1 }];
    const fields = fc.record({ score: fc.constantFrom(...scores), tag: fc.constantFrom(undefined, 'a', 'B') });
    const sorts = fc.constantFrom('score', '-score', 'tag -score', '-tag score', '-tag -nvDivDv', 'score -_id');
    await fc.assert(
      fc.asyncProperty(fc.array(fields, { minLength: 7, maxLength: 7 }), sorts, async (values, sort) => {
        const writes = values.flatMap((own, index) => {
          const $set = Object.fromEntries(Object.entries(own).filter(([, value]) => value !== undefined));
          return {
            updateOne: {
              filter: { name: `n${index}` },
              update: [{ $unset: ['score', 'tag'] }, { $set: { name: '$name', ...$set } }],
            },
          };
        });
        await Node.collection.bulkWrite(writes);
        const all = await P.getChildren().sort(sort);
        for (const [index, node] of all.entries()) {
          const sides = [P.getChildren({ before: node }).sort(sort), P.getChildren({ after: node.id }).sort(sort)];
          expect((await Promise.all(sides)).map(names)).toEqual([all.slice(0, index), all.slice(index + 1)].map(names));
        }
      }),
      { seed: 9, numRuns: isStress ? 500 : 30 },
    );
  });

  test('refuse a sort by a list', async () => {
    const { P, a } = await db.plant(await db.model({}, { tags: [String] }), 'P(a,b)');
    expect(await codeOf(() => P.getChildren({ after: a }).sort('tags'))).toBe('TREE_INVALID_OPTION');
  });
});

test("a copy of a read's filter selects the same nodes, or is refused", async () => {
  const Node = await db.model();
  const { R, a } = await db.plant(Node, 'R(a(x(y)),b)');
  for (const read of [() => R.getChildren(), () => R.getDescendants(), () => R.getDescendants({ maxDepth: 1 })])
    expect(names(await Node.find(read().getFilter()).sort('nvDivDv'))).toBe(names(await read()));
  for (const query of [R.getDescendants({ maxDepth: 2 }), R.getChildren({ after: a }), a.getSiblings()]) {
    const filter = query.getFilter();
    for (const use of [
      () => Node.deleteMany(filter),
      () => Node.updateMany({ $or: [filter] }, { name: 'changed' }),
      () => Node.find(filter),
      () => Node.aggregate([{ $match: filter }]),
      () => Node.bulkWrite([{ deleteMany: { filter } }]),
    ])
      expect((await errorOf(use)).message, `${use}`).toContain('was copied from');
  }
  expect(await db.shape(Node)).toBe('R(a(x(y)),b)');
});

test("a chained write keeps to the read's limit", async () => {
  const Node = await db.model();
  const { R } = await db.plant(Node, 'R(a,b,c,d)');
  await R.getChildren().skip(1).limit(2).deleteMany();
  expect(await db.shape(Node)).toBe('R(a,d)');
});

test('a chained write keeps to a limit that middleware sets', async () => {
  const schema = db.schema().pre('find', function () {
    if (this.getFilter().$and) this.limit(2);
  });
  const Node = await db.compile(schema);
  const { R } = await db.plant(Node, 'R(a,b,c,d)');
  await R.getChildren().deleteMany();
  expect(await db.shape(Node)).toBe('R(c,d)');
});

test('a count or a distinct of a neighbour covers that one node', async () => {
  const { b, d } = await db.plant(await db.model(), 'a,b,c,d');
  const counts = [await b.getNext().countDocuments(), await d.getNext().countDocuments()];
  expect([counts, await d.getPreviousSibling().distinct('name')]).toEqual([[1, 0], ['c']]);
});

test('a skip holds only for the level that names it', async () => {
  const Node = await db.model();
  await db.plant(Node, 'p(q),r(s(t,u))');
  expect(spell(await Node.getTree({ levels: [{ skip: 1, limit: 1 }] }))).toBe('r(s(t))');
});

describe('the commands that fix a moment', () => {
  // On a replica set, what other files write to the same server can cost a read more commands.
  const own = hasTransactions && !isSharded ? useDatabase({ server: {} }) : db;

  test('are few', async () => {
    const Node = await own.model();
    const { R, a, x } = await own.plant(Node, 'R(a(x,y),b)');
    // An older server is asked for its time after a transaction, and this write is none.
    await Node.updateOne({ name: 'b' }, { name: 'c' });
    await Node.getRoots();
    const counts = [];
    for (const read of [
      () => R.getDescendants().limit(2),
      () => R.getTree(),
      () => x.getAncestors(),
      () => R.getChildren({ after: a }),
      () => Node.findByPath(['R', 'a']),
    ])
      counts.push((await own.commands(read)).length);
    expect(counts).toEqual(isSharded ? [2, 2, 3, 3, 3] : hasTransactions ? [1, 1, 2, 2, 2] : [1, 1, 2, 3, 4]);
  });
});

test.runIf(!hasTransactions)('a read that writers keep coming between takes the lock', async () => {
  const Node = await db.model();
  const { S } = await db.plant(Node, 'R(a(x)),S');
  const { proxy, connection } = await db.connectThroughProxy();
  const Far = await db.compile(db.schema(), { connection, collection: Node.collection.name });
  let [drags, isLocked] = [0, false];
  proxy.onCommand = async (command) => {
    isLocked ||= command.name === 'findAndModify';
    if (!isLocked && command.name === 'find') await Node.moveMany([S], { index: drags++ % 2 });
    await command.pass();
  };
  expect([spell(await Far.getTree({ match: { name: 'x' } })), isLocked]).toEqual(['R(a(x))', true]);
});

describe.runIf(hasTransactions)('a server that yields after every row', () => {
  const parameters = { internalQueryExecYieldIterations: 1 };
  const own = useDatabase({ server: { parameters, routers: 1 } });

  test('gives 1,000 whole trees in a row beside a stream of moves', async () => {
    const Node = await own.model();
    const family = (name) => `${name}(${times(30, (i) => `${name}${i}`)})`;
    const { A, B, M } = await own.plant(Node, `A(${family('M')}),${family('F')},B`);
    const truths = [`A(${family('M')}),${family('F')},B`, `A,${family('F')},B(${family('M')})`];
    const lists = truths.map((text) => text.replaceAll(')', '').replaceAll('(', ','));
    const Mover = await own.compile(own.schema(), {
      connection: await own.connect(),
      collection: Node.collection.name,
    });
    let [moves, isDone] = [0, false];
    const moving = (async () => {
      while (!isDone) await Mover.moveMany([M.id], { parent: [B, A][moves++ % 2].id });
    })();
    const wrong = [];
    for (let read = 0; read < 1000; read++) {
      const seen =
        read % 2 ? names(await Node.find().sort('nvDivDv').lean()) : spell(await Node.getTree({ lean: true }));
      if (![...truths, ...lists].includes(seen)) wrong.push(seen);
    }
    isDone = true;
    await moving;
    expect([wrong.length, moves > 20]).toEqual([0, true]);
  });

  test('shows a write that was acknowledged below a majority, by this client or another', async () => {
    const writeConcern = { w: 1 };
    const Node = await own.model({}, {}, { writeConcern });
    const Other = await own.compile(own.schema({}, {}, { writeConcern }), {
      connection: await own.connect(),
      collection: Node.collection.name,
    });
    const { R } = await own.plant(Node, 'R(a)');
    for (let round = 0; round < 40; round++) {
      await [Node, Other][round % 2].updateOne({ parent: R }, { name: `${round}` });
      expect(names(await R.getChildren())).toBe(`${round}`);
    }
  });

  test("leaves a caller's own read concern and transaction alone", async () => {
    const Node = await own.model();
    const { R } = await own.plant(Node, 'R(a)');
    const [sent] = await own.commands(() => R.getChildren().readConcern('majority'));
    expect(sent.readConcern).toEqual({ level: 'majority' });
    await own.connection.transaction(async (session) => {
      const b = await R.addChild({ name: 'b' }, { session });
      expect([names(await b.getSiblings({ session })), names(await R.getChildren({ session: null }))]).toEqual([
        'a',
        'a',
      ]);
    });
  });
});

describe.runIf(hasTransactions && !isSharded)('on a server that nobody else writes to', () => {
  const quiet = useDatabase({ server: {} });

  test('a cluster time that is ahead of the last write costs no read its snapshot', async () => {
    const Node = await quiet.compile(quiet.schema().index({ name: 1 }, { unique: true }));
    const { R, b } = await quiet.plant(Node, 'R(a(x,y),b)');
    const levelsOfRead = async () => {
      const sent = await quiet.commands(() => R.getDescendants());
      return sent.filter((each) => !isProbe(each)).map(({ readConcern }) => readConcern?.level);
    };
    await b.moveUp();
    expect(await levelsOfRead()).toEqual(['snapshot']);
    expect(await codeOf(() => Node.findOneAndUpdate({ name: 'a' }, { name: 'b' }))).toBe(11000);
    expect(new Set(await levelsOfRead())).toEqual(new Set(['snapshot']));
    expect(await levelsOfRead()).toEqual(['snapshot']);
  });
});
