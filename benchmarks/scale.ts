/** The plugin alone: as the tree grows, and as writers are added. */
import assert from 'node:assert/strict';
import { type ChildProcess, fork } from 'node:child_process';
import type { Connection } from 'mongoose';
import { MPATH, OURS } from './contenders.js';
import { interleave, quantile, summarize, type Timing, type Trial, time } from './measure.js';
import { mongoose, progress, treeModel } from './setup.js';
import { edited, syncing } from './syncing.js';
import { bushy, type Item } from './trees.js';

const HEAP_MEGABYTES = 256;
const CHAINS = [250, 500, 1000];
const SECONDS = 8;
/** A sync holds its whole tree in memory. */
const LARGEST_SYNC = 100_000;

export function startChild(task: object, megabytes = HEAP_MEGABYTES): ChildProcess {
  const execArgv = ['--import=tsx', '--expose-gc', `--max-old-space-size=${megabytes}`];
  return fork(new URL('child.ts', import.meta.url), [JSON.stringify(task)], { execArgv });
}

export function nextMessage<T>(child: ChildProcess): Promise<T> {
  return new Promise((resolve, reject) => {
    child.once('message', (message) => resolve(message as T));
    child.once('close', () => reject(new Error('A benchmark process ended without a result.')));
  });
}

/** A new process for each run. The slow contender runs once. */
export async function firstImport(uri: string, name: string): Promise<Record<string, Timing>> {
  const measure = async (contender: string, runs: number) => {
    const samples: number[] = [];
    while (samples.length < runs)
      samples.push(await nextMessage(startChild({ uri, job: 'firstImport', name, contender, rows: 4000 })));
    return summarize(samples);
  };
  return { [OURS]: await measure(OURS, 3), [MPATH]: await measure(MPATH, 1) };
}

export type Growth = Record<
  | 'size'
  | 'load'
  | 'append'
  | 'leaf'
  | 'page'
  | 'move'
  | 'moveMegabytes'
  | 'verify'
  | 'rebuild'
  | 'sync'
  | 'syncEdited',
  number
>;

async function atSize(connection: Connection, uri: string, size: number, name: string): Promise<Growth> {
  const Model = await treeModel(connection, name);
  const { roots } = bushy(size);
  const [load] = await time(() => Model.importTree(roots));
  const syncs = {
    sync: () => syncing(Model, roots, roots),
    syncEdited: (round: number) => syncing(Model, roots, edited(roots, round)),
  };
  const synced = size <= LARGEST_SYNC ? await interleave(connection, syncs, { rounds: 1 }) : {};
  const [one, other] = (roots[0] as Item).children as [Item, Item];
  const root = await Model.findById(roots[0]?._id).orFail();
  const leaf = await Model.create({ name: 'leaf', parent: one });
  const timings = await interleave(
    connection,
    {
      append: () => ({
        work: () => Model.create({ name: 'new', parent: one }),
        check: (node: typeof leaf) => assert.equal(node.treeInfo.depth, 2),
      }),
      leaf: (round) => {
        const parent = round % 2 ? one : other;
        return {
          work: () => leaf.moveTo({ parent }),
          check: () => assert(parent._id.equals(leaf.treeInfo.path.at(-1))),
        };
      },
      page: () => ({
        work: () => root.getDescendants().limit(50).lean(),
        check: (nodes: unknown[]) => assert.equal(nodes.length, 50),
      }),
    },
    { rounds: 50, warmUps: 10 },
  );
  await Model.deleteMany({ name: ['new', 'leaf'] });
  const whole = await nextMessage<Pick<Growth, 'move' | 'moveMegabytes' | 'verify' | 'rebuild'>>(
    startChild({ uri, job: 'wholeTree', name }),
  );
  await connection.dropDatabase();
  const [append = 0, leafMove = 0, page = 0] = Object.values(timings).map(({ median }) => median);
  return {
    size,
    load,
    append,
    leaf: leafMove,
    page,
    sync: synced.sync?.median ?? 0,
    syncEdited: synced.syncEdited?.median ?? 0,
    ...whole,
  };
}

/** The sizes take turns, so that a slow minute of the machine does not pass for growth. */
export async function growth(connection: Connection, uri: string, sizes: number[], rounds: number): Promise<Growth[]> {
  const runs: Growth[] = [];
  for (let round = 1; round <= rounds; round++) {
    for (const size of sizes) {
      progress(`growth: ${size} nodes, round ${round} of ${rounds}`);
      runs.push(await atSize(connection, uri, size, `growth${runs.length}`));
    }
  }
  return sizes.map((size) => medians(runs.filter((run) => run.size === size)));
}

function medians(runs: Growth[]): Growth {
  const samplesOf = (key: string) => runs.map((run) => run[key as keyof Growth]);
  return Object.fromEntries(
    Object.keys(runs[0] as Growth).map((key) => [key, quantile(samplesOf(key), 0.5)]),
  ) as Growth;
}

export interface Chain {
  readonly levels: number;
  readonly milliseconds: number;
  readonly megabytes: number;
}

/** One `insertMany` of a single chain, whose paths and keys grow with the square of its length. */
export async function chains(connection: Connection): Promise<Chain[]> {
  progress('chains');
  const trial = (levels: number): [string, Trial] => [
    `${levels}`,
    async (round) => {
      const Model = await treeModel(connection, `chain${levels}-${round}`, { maxDepth: levels });
      const ids = Array.from({ length: levels }, () => new mongoose.Types.ObjectId());
      return {
        work: () =>
          Model.insertMany(ids.map((_id, level) => ({ _id, name: 'link', parentId: ids[level - 1] ?? null }))),
        async check() {
          const [stored] = await Model.aggregate([{ $group: { _id: null, bytes: { $sum: { $bsonSize: '$$ROOT' } } } }]);
          assert.equal(await Model.countDocuments({ 'treeInfo.path': ids[0] }), levels - 1);
          megabytes.set(levels, stored.bytes / 2 ** 20);
        },
      };
    },
  ];
  const megabytes = new Map<number, number>();
  const timings = await interleave(connection, Object.fromEntries(CHAINS.map(trial)), { rounds: 3, warmUps: 0 });
  await connection.dropDatabase();
  return CHAINS.map((levels) => ({
    levels,
    milliseconds: timings[levels]?.median as number,
    megabytes: megabytes.get(levels) as number,
  }));
}

export interface Writers {
  readonly processes: number;
  /** In each process. */
  readonly callers: number;
  readonly sharesTree: boolean;
}

export const WRITERS: Writers[] = [
  { processes: 1, callers: 1, sharesTree: true },
  { processes: 4, callers: 1, sharesTree: true },
  { processes: 4, callers: 16, sharesTree: true },
  { processes: 4, callers: 1, sharesTree: false },
];

export interface Throughput extends Writers {
  readonly perSecond: number;
  readonly slowest: number;
}

export async function throughput(connection: Connection, uri: string, writers: Writers): Promise<Throughput> {
  const { processes, callers, sharesTree } = writers;
  progress(`writers: ${processes} of ${callers}, ${sharesTree ? 'in one tree' : 'in a tree each'}`);
  const name = `writers${WRITERS.indexOf(writers)}`;
  const Model = await treeModel(connection, name, { scope: 'shop' });
  const shops = Array.from({ length: processes }, (_, index) => (sharesTree ? 0 : index));
  for (const shop of new Set(shops))
    await Model.importTree(
      Array.from({ length: 10 }, () => ({ name: 'root' })),
      { scope: { shop } },
    );
  const children = shops.map((shop) => startChild({ uri, job: 'write', name, shop, callers, seconds: SECONDS }));
  await Promise.all(children.map(nextMessage));
  for (const child of children) child.send('go');
  const results = await Promise.all(children.map(nextMessage<Record<'writes' | 'timed' | 'slowest', number>>));
  const writes = results.reduce((sum, result) => sum + result.writes, 0);
  assert.deepEqual(await Model.verifyTree(), {
    ok: true,
    checked: writes / 2 + 10 * new Set(shops).size,
    problems: [],
  });
  await connection.dropDatabase();
  return {
    ...writers,
    perSecond: results.reduce((sum, { timed }) => sum + timed, 0) / SECONDS,
    slowest: Math.max(...results.map(({ slowest }) => slowest)),
  };
}
