/** A rival changes the tree before each command of each read. The answer must be that of the tree before or after. */

import { isDeepStrictEqual } from 'node:util';
import { beforeAll, describe, expect, test } from 'vitest';
import { TreeError } from '../../src/index.js';
import { flat, parse } from '../support/checker.js';
import { useDatabase } from '../support/harness.js';
import { CHAINS, READS, reference } from '../support/read-answers.js';

const db = useDatabase();
const START = { a: 'R(A(h,k,m(p(q),i,r,s),n),B(u)),S(v,w)', b: 'O(o)' };

/** Each has the first shop's tree after it, and the second's if that changes. */
const RIVALS = [
  ['shifts every key', ({ S }) => S.moveTo({ index: 0 }), 'S(v,w),R(A(h,k,m(p(q),i,r,s),n),B(u))'],
  ['shifts the node', ({ w, h }) => w.moveTo({ before: h }), 'R(A(w,h,k,m(p(q),i,r,s),n),B(u)),S(v)'],
  ['reorders its siblings', ({ n, m }) => n.moveTo({ before: m }), 'R(A(h,k,n,m(p(q),i,r,s)),B(u)),S(v,w)'],
  ['reorders its children', ({ s, p }) => s.moveTo({ before: p }), 'R(A(h,k,m(s,p(q),i,r),n),B(u)),S(v,w)'],
  ['gives it a first child', ({ v, p }) => v.moveTo({ before: p }), 'R(A(h,k,m(v,p(q),i,r,s),n),B(u)),S(w)'],
  ['takes a child away', ({ r, B }) => r.moveTo({ parent: B }), 'R(A(h,k,m(p(q),i,s),n),B(u,r)),S(v,w)'],
  ['moves it down', ({ m, n }) => m.moveTo({ parent: n }), 'R(A(h,k,n(m(p(q),i,r,s))),B(u)),S(v,w)'],
  ['moves it up', ({ m, A }) => m.moveTo({ before: A }), 'R(m(p(q),i,r,s),A(h,k,n),B(u)),S(v,w)'],
  ['moves it across', ({ m, u }) => m.moveTo({ before: u }), 'R(A(h,k,n),B(m(p(q),i,r,s),u)),S(v,w)'],
  ['moves an ancestor', ({ A, v }) => A.moveTo({ after: v }), 'R(B(u)),S(v,A(h,k,m(p(q),i,r,s),n),w)'],
  ['moves it and fills it at once', (_, arrange) => arrange(), 'R(A(h,k,n),B(u,m(p(q),i,r,s,v))),S(w)'],
  ['deletes it', ({ m }) => m.deleteOne({ withHidden: true }), 'R(A(h,k,n),B(u)),S(v,w)'],
];
const TO_ANOTHER_TREE = [
  'moves it to another tree',
  ({ m, o }) => m.set({ shop: 'b', parent: o }).save(),
  'R(A(h,k,n),B(u)),S(v,w)',
  'O(o(m(p(q),i,r,s)))',
];

const outcomeOf = async (call) => {
  try {
    return await call();
  } catch (error) {
    if (error instanceof TreeError) return error.code;
    throw error;
  }
};

/**
 * Runs the calls side by side, a command of each at a time, with `strike` ahead of the round of that number. Gives each
 * its `outcome`, and returns those that were still running at the strike.
 */
async function inRounds(proxy, calls, round, strike) {
  const [held, running] = [[], new Set(calls)];
  let wake = () => {};
  proxy.onCommand = (command) => held.push(command) && wake();
  const outcomes = Promise.all(
    calls.map(async (call) => {
      call.outcome = await outcomeOf(call.run).finally(() => running.delete(call) && wake());
    }),
  );
  outcomes.catch(() => {});
  for (let now = 0; ; now++) {
    while (held.length < running.size)
      await new Promise((resolve) => {
        wake = resolve;
      });
    if (now === round) break;
    for (const command of held.splice(0)) command.pass();
  }
  const struck = [...running];
  if (struck.length > 0) await strike();
  proxy.passAll();
  for (const command of held) command.pass();
  await outcomes;
  return struck;
}

describe.each([
  ['one tree', undefined, [], RIVALS],
  ['scopes', { shop: 'a' }, [], [...RIVALS, TO_ANOTHER_TREE]],
  ['scopes and hidden nodes', { shop: 'a' }, ['h', 'i'], [...RIVALS, TO_ANOTHER_TREE]],
])('with %s', (_, scope, hidden, rivals) => {
  let Node;
  let Rival;
  let proxy;
  let rows;
  let context;

  beforeAll(async () => {
    const schema = () => db.schema(scope && { scope: 'shop' }, { shop: String, marks: [String] });
    Rival = await db.compile(schema());
    const through = await db.connectThroughProxy({ maxPoolSize: 200 });
    const hiding = schema();
    if (hidden.length > 0)
      hiding.pre(/^find/, function () {
        this.and([{ name: { $nin: hidden } }]);
      });
    [proxy, Node] = [through.proxy, await db.compile(hiding, { ...through, collection: Rival.collection.name })];
    await db.plant(Rival, START.a, scope);
    if (scope) await db.plant(Rival, START.b, { shop: 'b' });
    rows = await Rival.find().lean();
    await Node.getRoots({ scope });
    const n = loaded(Node);
    context = { Node, scope, n, bare: await Node.findById(n.m).select('_id') };
  });

  const loaded = (Model) => Object.fromEntries(rows.map((row) => [row.name, Model.hydrate(row)]));

  async function reset() {
    const writes = rows.map((row) => ({ insertOne: { document: row } }));
    await Rival.collection.bulkWrite([{ deleteMany: { filter: {} } }, ...writes]);
    // Another router may open a transaction at an earlier time. As after any change, the records then make it start again.
    await db.records(Rival).updateMany({}, { $inc: { stamp: 4 } });
  }

  describe.each(rivals)('a rival who %s', (_, change, a, b = START.b) => {
    const [before, after] = [START, { a, b }].map((drawings) => reference(drawings, hidden));
    const strike = async () => {
      const nodes = loaded(Rival);
      const withIds = ({ name, children }) => ({ _id: nodes[name]._id, children: children.map(withIds) });
      await change(nodes, () => Rival.arrangeTree(parse(a).map(withIds), { scope }));
      expect(await db.shape(Rival, scope)).toBe(a);
    };

    /** `faultOf` gets each read with its outcome, and the answers that it may go by. In the first round the documents are old. */
    async function sweep(reads, contextFor, faultOf) {
      let calls = reads.map((read) => ({ ...read, run: () => read.read(contextFor(read)) }));
      let round = 0;
      for (; calls.length > 0; round++) {
        await reset();
        const struck = await inRounds(proxy, calls, round, strike);
        const stored = await db.docs(Rival);
        const faults = calls.flatMap((call) => {
          const trees = round === 0 ? [after] : struck.includes(call) ? [before, after] : [before];
          const fault = faultOf(call, trees.map(call.answer), stored);
          return fault === undefined ? [] : `${call.name}: ${fault}`;
        });
        expect(faults, `before command ${round + 1}`).toEqual([]);
        calls = struck;
      }
      expect(round).toBeGreaterThan(2);
    }

    test('gets no read an answer that was never true', () =>
      sweep(
        READS,
        () => context,
        ({ outcome }, answers) =>
          answers.some((answer) => isDeepStrictEqual(outcome, answer)) ? undefined : `${outcome}`,
      ));

    test('gets no chained write to touch a node that its read would not have returned', () =>
      sweep(
        CHAINS,
        ({ name }) => ({ ...context, write: (query) => query.updateMany({}, { $push: { marks: name } }) }),
        ({ name, outcome }, answers, stored) => {
          const touched = stored.filter(({ marks }) => marks?.includes(name)).map((row) => row.name);
          if (typeof outcome === 'string')
            return answers.includes(outcome) && touched.length === 0 ? undefined : outcome;
          const lists = answers.map((answer) => (Array.isArray(answer) ? answer : []));
          // An update names its tree, so it misses a node that leaves that tree at the last moment.
          const stays = (each) =>
            stored.some((row) => row.name === each && (lists.length === 1 || row.shop === scope?.shop));
          const due = lists[0].filter((each) => stays(each) && lists.every((list) => list.includes(each)));
          const isWithin = lists.some((list) => touched.every((each) => list.includes(each)));
          return isWithin && due.every((each) => touched.includes(each)) ? undefined : `${touched}`;
        },
      ));

    test.each(['children after', 'two levels'])('gets no delete of "%s" to take other nodes', async (name) => {
      const { read, answer } = CHAINS.find((chain) => chain.name === name);
      const write = (query) => query.deleteMany({}, { withHidden: hidden.length > 0 });
      const everyone = flat(parse(`${a},${scope ? b : ''}`))
        .map((node) => node.name)
        .filter((each) => !hidden.includes(each));
      const subtrees = (tops) =>
        Array.isArray(tops) ? everyone.filter((each) => after[each].line.some((node) => tops.includes(node.name))) : [];
      // Once the delete has claimed the tree, a rival can only wait.
      for (let [step, hasLock] = [0, false]; !hasLock; step++) {
        await reset();
        let sent = 0;
        proxy.onCommand = async (command) => {
          if (sent++ === step) {
            hasLock = command.name === 'findAndModify';
            await strike();
          }
          await command.pass();
        };
        await outcomeOf(() => read({ ...context, write }));
        proxy.passAll();
        if (sent <= step) break;
        const left = (await db.docs(Rival)).map((row) => row.name);
        const gone = everyone.filter((each) => !left.includes(each));
        const allowed = (step === 0 ? [after] : [before, after]).map((tree) => subtrees(answer(tree)));
        expect(
          allowed.some((list) => gone.every((each) => list.includes(each))),
          `${gone} before command ${step + 1}`,
        ).toBe(true);
        if (step === 0) expect(gone).toEqual(allowed[0]);
      }
    });
  });
});
