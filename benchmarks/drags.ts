/** Drags, with and without gaps, beside a parent id with a fractional index. */
import assert from 'node:assert/strict';
import { generateKeyBetween, generateNKeysBetween } from 'fractional-indexing';
import type { Connection, mongo } from 'mongoose';
import { type Contender, OURS, ours, PAGE, parentColumn } from './contenders.js';
import { type Drag, drags } from './drag-workload.js';
import { interleave, quantile, type Trial, time } from './measure.js';
import { progress } from './setup.js';
import { type Forest, type Item, inOrder } from './trees.js';

const DRAGS = 300;
const WARM_UPS = 30;
const [WITH_GAPS, FRACTIONAL] = [`${OURS} with \`gaps\``, 'Fractional index'];

export interface DragResult {
  readonly tree: string;
  readonly contender: string;
  readonly median: number;
  readonly slowest: number;
  /** The mean number of nodes outside the dragged branch that get a new key. */
  readonly bystanders: number;
  readonly page: number;
  readonly indexMegabytes: number;
  /** The share of nodes with a term past 2^53, as imported. */
  readonly beyondSafe?: number;
}

interface Dragger extends Contender {
  /** Loads what the drag starts from, and returns the timed work. */
  prepare(drag: Drag<Item>): Promise<() => Promise<unknown>>;
}

async function withKeys(connection: Connection, name: string, gaps: boolean): Promise<Dragger> {
  const contender = await ours(connection, name, { gaps });
  return {
    ...contender,
    async prepare({ node, before }) {
      const document: mongo.Document = await contender.Model.findById(node._id).orFail();
      return () => document.moveTo({ before: before._id });
    },
  };
}

/** It is told both neighbours, reads their keys and writes one row, with no lock and no check for a cycle. */
async function withFractions(connection: Connection, name: string): Promise<Dragger> {
  const contender = await parentColumn(connection, name, true, (count) => generateNKeysBetween(null, null, count));
  const { Model } = contender;
  return {
    ...contender,
    prepare:
      async ({ node, before, after, parent }) =>
      async () => {
        const neighbours = await Model.find({ _id: { $in: [after?._id, before._id].filter(Boolean) } }).lean();
        const keyOf = (item?: Item) => neighbours.find(({ _id }) => item?._id.equals(`${_id}`))?.position;
        const position = generateKeyBetween(keyOf(after), keyOf(before));
        return Model.updateOne({ _id: node._id }, { parentId: parent?._id ?? null, position });
      },
  };
}

async function indexMegabytes(connection: Connection, { Model }: Contender): Promise<number> {
  await connection.db?.admin().command({ fsync: 1 });
  const [stats] = await Model.collection.aggregate([{ $collStats: { storageStats: {} } }]).toArray();
  return stats?.storageStats.totalIndexSize / 2 ** 20;
}

/** Counts in a second run of the same drags, as the index that finds the written nodes would slow the timed one. */
async function bystandersOf(dragger: Dragger, roots: Item[]): Promise<number> {
  const { Model } = dragger;
  await dragger.load(roots);
  await Model.collection.createIndex({ 'treeInfo.stamp': 1 });
  let total = 0;
  for (const drag of drags(roots, DRAGS)) {
    const last = await Model.findOne().sort('-treeInfo.stamp').lean();
    const left = await Model.findById(drag.node._id).lean();
    await (await dragger.prepare(drag))();
    const own = [left?.parentId, drag.parent?._id ?? null, ...inOrder([drag.node]).map(({ _id }) => _id)];
    total += await Model.countDocuments({ 'treeInfo.stamp': { $gt: last?.treeInfo.stamp }, _id: { $nin: own } });
  }
  return total / DRAGS;
}

const copyOf = (nodes: Item[]): Item[] => nodes.map((node) => ({ ...node, children: copyOf(node.children) }));

export async function dragging(connection: Connection, { name: tree, ...forest }: Forest): Promise<DragResult[]> {
  progress(`drags: ${tree}`);
  const roots = copyOf(forest.roots);
  const draggers = Object.entries({
    [OURS]: await withKeys(connection, `${tree}-dense`, false),
    [WITH_GAPS]: await withKeys(connection, `${tree}-gaps`, true),
    [FRACTIONAL]: await withFractions(connection, `${tree}-fractions`),
  });
  const facts = new Map<string, Pick<DragResult, 'indexMegabytes' | 'beyondSafe'>>();
  for (const [name, dragger] of draggers) {
    await dragger.load(roots);
    const large = await dragger.Model.collection.countDocuments({ 'treeInfo.snv': { $type: 'string' } });
    const beyondSafe = name === FRACTIONAL ? undefined : large / inOrder(roots).length;
    facts.set(name, { indexMegabytes: await indexMegabytes(connection, dragger), beyondSafe });
  }

  const samples = new Map(draggers.map(([name]) => [name, [] as number[]]));
  for (const [round, drag] of [...drags(roots, WARM_UPS + DRAGS)].entries()) {
    for (const [name, dragger] of round % 2 ? draggers : draggers.toReversed()) {
      const [milliseconds] = await time(await dragger.prepare(drag));
      if (round >= WARM_UPS) samples.get(name)?.push(milliseconds);
    }
  }

  const [largest] = roots.toSorted((a, b) => inOrder([b]).length - inOrder([a]).length) as [Item];
  const names = (nodes: { name: string }[]) => nodes.map((node) => node.name);
  const pages = draggers.map(([name, { Model, tree: calls }]): [string, Trial] => [
    name,
    async () => {
      const root = await Model.findById(largest._id).orFail();
      return {
        work: async () => calls?.firstPage(root),
        check: (nodes: Item[]) => assert.deepEqual(names(nodes), names(inOrder(largest.children).slice(0, PAGE))),
      };
    },
  ]);
  const page = await interleave(connection, Object.fromEntries(pages), { rounds: 9 });

  const results: DragResult[] = [];
  for (const [contender] of draggers) {
    const counted =
      contender !== FRACTIONAL && (await withKeys(connection, `${tree}-${results.length}`, contender === WITH_GAPS));
    const times = samples.get(contender) as number[];
    results.push({
      tree,
      contender,
      median: quantile(times, 0.5),
      slowest: quantile(times, 0.99),
      bystanders: counted ? await bystandersOf(counted, copyOf(forest.roots)) : 0,
      page: page[contender]?.median as number,
      ...(facts.get(contender) as Pick<DragResult, 'indexMegabytes'>),
    });
  }
  await connection.dropDatabase();
  return results;
}
