/** Every call that sends a command, and every command of the command line: its time and work beside its result. */
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import type { Connection } from 'mongoose';
import { quantile, time } from './measure.js';
import { type Nodes, progress, treeModel } from './setup.js';
import { type Forest, inOrder } from './trees.js';

const CLI = fileURLToPath(new URL('../dist/cli.mjs', import.meta.url));
/** A call is repeated until it has had this long, or so many rounds. */
const [ENOUGH_MS, MOST_ROUNDS] = [400, 15];

type Node = NonNullable<Awaited<ReturnType<Nodes['getCommonAncestor']>>>;
type Work = () => PromiseLike<unknown>;

/** `top` has the largest subtree, and `node` lies half way through that. A write gets a new `branch` of three nodes beside it. */
interface Scene {
  readonly Model: Nodes;
  /** The same collection's twin, with a history and a trash. */
  readonly Kept: Nodes;
  readonly top: Node;
  readonly node: Node;
  readonly parent: Node;
  readonly names: string[];
  branch(Model?: Nodes): Promise<Node>;
  command(...words: string[]): Promise<string[]>;
}

const lastSeq = async (Model: Nodes) => (await Model.getHistory({ limit: 1 }))[0]?.seq as number;

type Call = (scene: Scene) => PromiseLike<unknown>;
/** A call with a set-up that is not timed. */
type Prepared = { prepare(scene: Scene): Promise<Work> };
const onBranch = (call: (branch: Node, scene: Scene) => PromiseLike<unknown>): Prepared => ({
  prepare: (scene) => scene.branch().then((branch) => () => call(branch, scene)),
});
const onTrashed = (call: (Kept: Nodes, branch: Node, seq: number) => PromiseLike<unknown>): Prepared => ({
  async prepare({ Kept, branch }) {
    const top = await branch(Kept);
    await top.deleteOne();
    const seq = await lastSeq(Kept);
    return () => call(Kept, top, seq);
  },
});

const READS: Record<string, Call> = {
  getParent: ({ node }) => node.getParent(),
  getRoot: ({ node }) => node.getRoot(),
  getAncestors: ({ node }) => node.getAncestors(),
  'getChildren().limit(50)': ({ parent }) => parent.getChildren().limit(50),
  'getChildren({after}).limit(50)': ({ parent, node }) => parent.getChildren({ after: node }).limit(50),
  'getDescendants().limit(50)': ({ top }) => top.getDescendants().limit(50),
  'getDescendants({maxDepth:2})': ({ top }) => top.getDescendants({ maxDepth: 2 }).lean(),
  getDescendantsOf: ({ Model, parent }) => Model.getDescendantsOf([parent.id]).lean(),
  'getLeaves().limit(50)': ({ top }) => top.getLeaves().limit(50),
  'getSiblings().limit(50)': ({ node }) => node.getSiblings().limit(50),
  getNextSibling: ({ node }) => node.getNextSibling(),
  getPreviousSibling: ({ node }) => node.getPreviousSibling(),
  getNext: ({ node }) => node.getNext(),
  getPrevious: ({ node }) => node.getPrevious(),
  getRoots: ({ Model }) => Model.getRoots(),
  getCommonAncestor: ({ Model, node, top }) => Model.getCommonAncestor([node, top]),
  getTree: ({ Model }) => Model.getTree({ lean: true }),
  'getTree({maxDepth:2})': ({ Model }) => Model.getTree({ maxDepth: 2, lean: true }),
  'getTree({levels})': ({ Model }) => Model.getTree({ levels: [{ limit: 5 }], maxDepth: 3, lean: true }),
  'getTree({match})': ({ Model, node }) => Model.getTree({ match: { _id: node._id }, lean: true }),
  "populate('ancestors')": ({ Model, node }) =>
    Model.findById(node)
      .populate('ancestors')
      .then((found) => found?.ancestors),
  findByPath: ({ Model, names }) => Model.findByPath(names),
  findOrCreateByPath: ({ Model, names }) => Model.findOrCreateByPath(names),
  getPathNames: ({ node }) => node.getPathNames(),
  getOutlineNumber: ({ node }) => node.getOutlineNumber(),
  getSubtreeTotals: ({ Model, top }) => Model.getSubtreeTotals(top),
  canMoveTo: ({ node, top }) => node.canMoveTo({ parent: top }),
  verifyTree: ({ Model }) => Model.verifyTree(),
};

const WRITES: Record<string, Call | Prepared> = {
  create: onBranch((parent, { Model }) => Model.create({ name: 'new', parent })),
  addChild: onBranch((branch) => branch.addChild({ name: 'new' }, { index: 0 })),
  'moveTo({parent})': onBranch((branch, { top, node }) =>
    branch.moveTo({ parent: branch.parentId?.equals(top._id) ? node : top }),
  ),
  'moveTo({before})': onBranch((branch, { node }) => branch.moveTo({ before: node })),
  setPosition: onBranch((branch, { node }) =>
    branch.setPosition(node.nextSiblingKeys().nv, node.nextSiblingKeys().dv).save(),
  ),
  moveUp: onBranch((branch) => branch.moveUp()),
  moveDown: {
    prepare: async ({ branch }) => branch().then(async (first) => (await branch()) && (() => first.moveDown())),
  },
  moveMany: onBranch((branch, { Model, node }) => Model.moveMany([branch], { parent: node })),
  copyTo: onBranch((branch, { parent }) => branch.copyTo({ parent })),
  sortChildren: onBranch((branch) => branch.sortChildren('-name')),
  sortRoots: ({ Model }) => Model.sortRoots('nvDivDv'),
  mergeInto: onBranch((branch, { node }) => branch.mergeInto(node)),
  deleteOne: onBranch((branch) => branch.deleteOne()),
  deleteDescendants: onBranch((branch) => branch.deleteDescendants()),
  importTree: onBranch((parent, { Model }) => Model.importTree([{ name: 'a' }, { name: 'b' }], { parent })),
  arrangeTree: {
    async prepare({ Model, branch }) {
      const parent = await branch();
      const children = await parent.getChildren().lean();
      return () => Model.arrangeTree(children.reverse(), { parent });
    },
  },
  syncTree: onBranch((parent, { Model }) =>
    Model.syncTree([{ name: 'c' }], { parent, pathField: 'name', missing: 'delete' }),
  ),
  rebuildTree: ({ Model }) => Model.rebuildTree(),
  getHistory: ({ Kept }) => Kept.getHistory({ limit: 1 }),
  watchHistory: onTrashed(async (Kept, _, seq) => {
    for await (const entry of Kept.watchHistory({ after: seq - 1 })) return entry;
    return undefined;
  }),
  undoChange: onTrashed((Kept, _, seq) => Kept.undoChange(seq)),
  getTrash: onTrashed((Kept) => Kept.getTrash()),
  restoreFromTrash: onTrashed((Kept, branch) => Kept.restoreFromTrash(branch)),
  emptyTrash: onTrashed((Kept, branch) => Kept.emptyTrash({ ids: [branch] })),
};

const COMMANDS: Record<string, Call> = {
  'CLI: print': ({ command }) => command('print'),
  'CLI: print --depth 2': ({ command }) => command('print', '--depth', '2'),
  'CLI: verify': ({ command }) => command('verify'),
  'CLI: rebuild': ({ command }) => command('rebuild'),
  'CLI: import': ({ command }) => command('import'),
};

function sizeOf(result: unknown): number {
  if (!Array.isArray(result)) return result == null ? 0 : 1;
  return result.reduce((sum, each) => sum + 1 + (Array.isArray(each?.children) ? sizeOf(each.children) : 0), 0);
}

/** Counted by the server, as the calls are the only ones that it gets. */
async function counters(connection: Connection): Promise<number[]> {
  const status = await connection.db?.admin().command({ serverStatus: 1, wiredTiger: 0, tcmalloc: 0 });
  const { scanned, scannedObjects } = status?.metrics.queryExecutor ?? {};
  return [status?.network.numRequests, scanned, scannedObjects];
}

async function cellOf(connection: Connection, scene: Scene, call: Call | Prepared): Promise<string> {
  const [times, counts]: [number[], number[][]] = [[], []];
  let size = 0;
  while (times.length < 2 || (times.length < MOST_ROUNDS && times.reduce((a, b) => a + b) < ENOUGH_MS)) {
    const work = 'prepare' in call ? await call.prepare(scene) : () => call(scene);
    const before = await counters(connection);
    const [milliseconds, result] = await time(async () => work());
    counts.push((await counters(connection)).map((count, index) => count - (before[index] as number)));
    times.push(milliseconds);
    size = sizeOf(result);
  }
  const [requests = 0, keys, documents] = [0, 1, 2].map((index) =>
    quantile(
      counts.map((each) => each[index] as number),
      0.4,
    ),
  );
  return [Number(quantile(times, 0.4).toPrecision(2)), requests - 1, keys, documents, size].join('/');
}

async function columnOf(
  connection: Connection,
  uri: string,
  { name, roots }: Forest,
  only: string[],
): Promise<Map<string, string>> {
  const [Model, Kept] = [
    await treeModel(connection, name),
    await treeModel(connection, `${name} kept`, { history: true, trash: true }),
  ];
  for (const each of [Model, Kept]) await each.importTree(roots);
  const [largest] = roots.map((root) => inOrder([root])).sort((a, b) => b.length - a.length);
  const folder = mkdtempSync(join(tmpdir(), 'tree-bench-'));
  const file = join(folder, 'tree.json');
  writeFileSync(file, JSON.stringify(roots, ['name', 'children']));
  let imports = 0;
  const command = async (verb: string, ...words: string[]) => {
    const target = verb === 'import' ? [file, '--collection', `${name} ${imports++}`] : ['--collection', name];
    const address = uri.replace(/\/(\?|$)/, `/${connection.name}$1`);
    const { stdout } = await promisify(execFile)(process.execPath, [CLI, verb, ...target, ...words, '--uri', address], {
      maxBuffer: 2 ** 28,
    });
    return stdout.trim().split('\n');
  };

  const cells = new Map<string, string>();
  for (const [title, call] of Object.entries({ ...READS, ...COMMANDS, ...WRITES })) {
    if (only.length > 0 && !only.some((word) => title.includes(word))) continue;
    const load = (id: unknown) => Model.findById(id).orFail();
    const [top, node] = [await load(largest?.[0]?._id), await load(largest?.[largest.length >> 1]?._id)];
    const parent = await load(node.parentId);
    const branch = async (Of = Model) => {
      const own = await Of.create({ name: 'branch', parentId: parent._id });
      await Of.importTree([{ name: 'a' }, { name: 'b' }], { parent: own });
      return Of.findById(own).orFail();
    };
    cells.set(
      title,
      await cellOf(
        connection,
        { Model, Kept, top, node, parent, names: await node.getPathNames(), branch, command },
        call,
      ),
    );
    progress(`${name}, ${title}: ${cells.get(title)}`);
  }
  assert.deepEqual((await Model.verifyTree()).problems, []);
  rmSync(folder, { recursive: true });
  await connection.dropDatabase();
  return cells;
}

/** `only` has parts of the calls' names, or nothing for all. */
export async function everyCall(
  connection: Connection,
  uri: string,
  forests: readonly Forest[],
  only: string[] = [],
): Promise<string> {
  const columns: Map<string, string>[] = [];
  for (const forest of forests) columns.push(await columnOf(connection, uri, forest, only));
  const head = [
    'Call',
    ...forests.map(({ name, roots }) => `${name}, ${inOrder(roots).length.toLocaleString('en')} nodes`),
  ];
  const rows = [...(columns[0]?.keys() ?? [])].map((title) => [
    `\`${title}\``,
    ...columns.map((cells) => cells.get(title)),
  ]);
  return [head, head.map(() => '---'), ...rows].map((cells) => `|${cells.join('|')}|`).join('\n');
}
