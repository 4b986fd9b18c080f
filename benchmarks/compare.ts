/** The same work for every contender, on one tree. */
import assert from 'node:assert/strict';
import type { Connection, mongo } from 'mongoose';
import { CONTENDERS, type Contender, MPATH, type Named, OURS, PAGE, PLAIN } from './contenders.js';
import { interleave, type Timing, type Trial } from './measure.js';
import { firstImport } from './scale.js';
import { mongoose, type Nodes, progress } from './setup.js';
import { edited, syncing } from './syncing.js';
import { type Forest, type Item, inOrder } from './trees.js';

export const WORK = {
  load: 'Import the tree',
  firstLoad: "Import 4,000 rows as a process's first call",
  sync: 'syncTree of the unchanged tree',
  syncEdited: 'syncTree with 1% edited',
  move: 'Move the largest subtree',
  nested: 'That subtree nested',
  page: 'Its first 50 nodes',
  update: 'A plain update',
  append: 'One append',
  elsewhere: 'One append, under a new parent each time',
  burst: '200 saves at once',
  front: '1,000 inserts',
  upserts: 'A bulkWrite of 1,000 new upserts',
  upsertsAgain: 'The same bulkWrite again',
  shift: 'Shift 1,000 siblings',
};

export type Work = keyof typeof WORK;
export type Comparison = Partial<Record<Work, Record<string, Timing>>>;
export const AT_FRONT = `${OURS}, at the front`;

export const [LEAN_READ, IMPORT] = ['a lean read', 'an import'];

const DEPENDS_ON_SHAPE: Work[] = ['load', 'move', 'nested', 'page', 'elsewhere'];

type Row = mongo.Document;

const outline = (nodes: Named[]): string => nodes.map(({ name, children }) => `${name}(${outline(children)})`).join();

export async function compare(connection: Connection, uri: string, forest: Forest, label: string): Promise<Comparison> {
  const { name, roots, isExtreme } = forest;
  const size = inOrder(roots).length;
  const subtreeRounds = size > 5000 ? 9 : 5;
  const [largest, other] = roots.toSorted((a, b) => inOrder([b]).length - inOrder([a]).length) as [Item, Item];
  const below = inOrder(largest.children);
  const contenders: Record<string, Contender> = {};
  const result: Comparison = {};
  const run = async (work: Work, trials: Record<string, Trial>, options: Parameters<typeof interleave>[2]) => {
    if (isExtreme && !DEPENDS_ON_SHAPE.includes(work)) return;
    progress(`${label}, ${name}: ${WORK[work]}`);
    globalThis.gc?.();
    result[work] = await interleave(connection, trials, options);
  };
  const forAll = (trial: (contender: Contender, round: number) => ReturnType<Trial>, { needsTree = false } = {}) => {
    const able = Object.entries(contenders).filter(([, { tree }]) => tree || !needsTree);
    return Object.fromEntries(
      able.map(([key, contender]): [string, Trial] => [key, (round) => trial(contender, round)]),
    );
  };
  const find = ({ Model }: Contender, { _id }: Item): Promise<Row> => Model.findById(_id).orFail();

  const loads = Object.entries(CONTENDERS).map(([key, create]): [string, Trial] => [
    key,
    async () => {
      await contenders[key]?.Model.collection.drop();
      const contender = await create(connection);
      contenders[key] = contender;
      return {
        work: () => contender.load(roots),
        check: async () => assert.equal(await contender.Model.countDocuments(), size),
      };
    },
  ]);
  await run('load', Object.fromEntries(loads), { rounds: 3, once: [MPATH] });

  if (size > 4000) result.firstLoad = await firstImport(uri, name);

  const Nodes = contenders[OURS]?.Model as unknown as Nodes;
  const read = () => ({ work: () => Nodes.find().lean(), check: (rows: Row[]) => assert.equal(rows.length, size) });
  await run('sync', { [OURS]: () => syncing(Nodes, roots, roots), [LEAN_READ]: read }, { rounds: 5 });
  const syncEdited = async (round: number) => syncing(Nodes, roots, edited(roots, round));
  await run('syncEdited', { [OURS]: syncEdited }, { rounds: 3 });
  if (result.syncEdited) result.syncEdited[IMPORT] = result.load?.[OURS] as Timing;

  const nested = async (contender: Contender) => {
    const root = await find(contender, largest);
    return {
      work: async () => contender.tree?.nested(root),
      check: (nodes: Named[]) => assert.equal(outline(nodes), outline(largest.children)),
    };
  };
  await run('nested', forAll(nested, { needsTree: true }), { rounds: subtreeRounds });

  const page = async (contender: Contender) => {
    const root = await find(contender, largest);
    const names = (nodes: { name: string }[]) => nodes.map((node) => node.name);
    return {
      work: async () => contender.tree?.firstPage(root),
      check: (nodes: Named[]) => assert.deepEqual(names(nodes), names(below.slice(0, PAGE))),
    };
  };
  await run('page', forAll(page, { needsTree: true }), { rounds: subtreeRounds });

  const move = async (contender: Contender, round: number) => {
    const goesUnder = round % 2 === 0;
    const root = (await find(contender, largest)).set(contender.parentField, goesUnder ? other._id : null);
    const expected = inOrder(other.children).length + (goesUnder ? below.length + 1 : 0);
    return {
      work: () => root.save(),
      check: async () => assert.equal(await contender.tree?.countBelow(await find(contender, other)), expected),
    };
  };
  await run('move', forAll(move, { needsTree: true }), { rounds: subtreeRounds });

  const update = ({ Model }: Contender, round: number) => ({
    work: () => Model.updateOne({ _id: below[round % below.length]?._id }, { name: `renamed ${round}` }),
    check: ({ modifiedCount }: mongo.UpdateResult) => assert.equal(modifiedCount, 1),
  });
  await run('update', forAll(update), { rounds: 500, warmUps: 50 });

  const appends =
    (count: number, parent: Item) =>
    ({ Model, parentField }: Contender) => {
      const under = { [parentField]: parent._id };
      return {
        work: () => Promise.all(Array.from({ length: count }, () => new Model({ name: 'new', ...under }).save())),
        check: async (saved: Row[]) =>
          assert.equal(await Model.countDocuments({ _id: saved.map(({ _id }) => _id), ...under }), count),
      };
    };
  await run('append', forAll(appends(1, other)), { rounds: 500, warmUps: 50 });
  const elsewhere = (contender: Contender, round: number) =>
    appends(1, below[(round * 7) % below.length] as Item)(contender);
  await run('elsewhere', forAll(elsewhere), { rounds: 100, warmUps: 20 });
  await run('burst', forAll(appends(200, other)), { rounds: 7 });

  const upserts = (isRepeated: boolean) => async (name: string) => {
    const { Model } = contenders[name] as Contender;
    const operations = Array.from({ length: 1000 }, (_, index) => {
      const update = { $set: { name: `synced ${index}`, parentId: below[(index * 7) % below.length]?._id } };
      return { updateOne: { filter: { _id: new mongoose.Types.ObjectId() }, update, upsert: true } };
    });
    if (isRepeated) await Model.bulkWrite(operations);
    return {
      work: () => Model.bulkWrite(operations),
      check: (counts: mongo.BulkWriteResult) =>
        assert.equal(counts[isRepeated ? 'matchedCount' : 'upsertedCount'], 1000),
    };
  };
  for (const work of ['upserts', 'upsertsAgain'] as const) {
    const trial = upserts(work === 'upsertsAgain');
    await run(work, { [OURS]: () => trial(OURS), [PLAIN]: () => trial(PLAIN) }, { rounds: 5 });
  }

  let parent = await Nodes.create({ name: 'parent' });
  const inserts = (index: 0 | undefined) => async () => {
    parent = await Nodes.create({ name: 'parent' });
    return {
      async work() {
        for (let count = 0; count < 1000; count++) {
          const node = new Nodes({ name: `${count}`, parent });
          await (index === 0 ? node.moveTo({ parent, index }) : node.save());
        }
      },
      check: async () => assert.equal((await parent.getChildren().limit(1))[0]?.name, index === 0 ? '999' : '0'),
    };
  };
  await run('front', { [AT_FRONT]: inserts(0), [OURS]: inserts(undefined) }, { rounds: 1, warmUps: 0 });

  const shift = async () => {
    const [first] = await parent.getChildren().limit(1);
    const node = new Nodes({ name: 'first' }).setPosition(first?.toFraction() as never);
    return {
      work: () => node.save(),
      check: async () => assert.equal((await first?.getSiblings().limit(1))?.[0]?.id, node.id),
    };
  };
  await run('shift', { [OURS]: shift }, { rounds: 3 });

  assert.deepEqual((await Nodes.verifyTree()).problems, []);
  await connection.dropDatabase();
  return result;
}
