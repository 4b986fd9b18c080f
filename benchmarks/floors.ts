/** Work on many nodes, scopes or watchers, each beside the least that it could cost. */
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Connection } from 'mongoose';
import { pairRow } from './history.js';
import { startProxy } from './latency.js';
import { interleave, type Trial, time } from './measure.js';
import { nextMessage, startChild } from './scale.js';
import { connect, type Nodes, progress, treeModel } from './setup.js';
import { bushy, inOrder, uneven } from './trees.js';

const [NODES, BULK, ADOPTED, HEAP_MEGABYTES] = [82_000, 20_000, 200_000, 160];
const [LATENCY_MS, WRITING_MS] = [2, 4000];
const count = (size: number) => size.toLocaleString('en');

async function bulkTrials(connection: Connection) {
  const { roots } = uneven(NODES);
  const [Model, Thin] = [await treeModel(connection, 'bulk'), await treeModel(connection, 'thin')];
  await Model.importTree(roots);
  const finished = await Model.collection.find().sort('treeInfo.sortKey').toArray();
  const flat = finished.map(({ _id, name, parentId }) => ({ _id, name, parentId }));
  const check = async (Of: Nodes) =>
    assert.equal(await Of.countDocuments({ 'treeInfo.depth': { $gte: 0 } }), inOrder(roots).length);
  const on =
    (rows: typeof flat, work: () => Promise<unknown>, Of = Model): Trial =>
    async () => {
      await Of.collection.drop();
      await Of.createIndexes();
      if (Of === Thin) await Of.collection.dropIndex({ 'treeInfo.depth': 1, 'treeInfo.sortKey': 1 } as never);
      if (rows.length > 0) await Of.collection.insertMany(rows);
      globalThis.gc?.();
      return { work, check: () => check(Of) };
    };
  const before = on([], () => Model.collection.insertMany(finished));
  const updates = finished.map(({ _id, treeInfo }) => ({
    updateOne: { filter: { _id }, update: { $set: { treeInfo } } },
  }));
  // The driver undercounts the size of so many small updates, and would send a command that the server refuses.
  const updateAll = async () => {
    for (let at = 0; at < updates.length; at += BULK) await Model.collection.bulkWrite(updates.slice(at, at + BULK));
  };
  return {
    [`The driver's insert of ${count(NODES)} finished rows, and \`importTree\``]: {
      before,
      after: on([], () => Model.importTree(roots)),
    },
    'The same, and `insertMany`': { before, after: on([], () => Model.insertMany(flat)) },
    "The driver's bulk of their finished updates, and `rebuildTree` adopting them": {
      before: on(flat, updateAll),
      after: on(flat, () => Model.rebuildTree()),
    },
    '`importTree` without the index of depths, and with it': {
      before: on([], () => Thin.importTree(roots), Thin),
      after: on([], () => Model.importTree(roots)),
    },
  };
}

async function scopeTrials(connection: Connection) {
  const Model = await treeModel(connection, 'shops', { scope: 'shop' });
  const trial =
    (size: number): Trial =>
    async () => {
      for (const name of ['shops', 'shops_trees']) await connection.collection(name).deleteMany({});
      const rows = Array.from({ length: size }, (_, shop) => ({ name: 'root', shop }));
      return {
        work: () => Model.insertMany(rows),
        check: async () => assert.equal(await Model.countDocuments(), size),
      };
    };
  return { before: trial(5000), after: trial(50_000) };
}

/** Each caller appends under one of many parents, and moves its node to another, by turns. */
async function writesPerSecond(uri: string, callers: number): Promise<number> {
  const proxy = await startProxy(uri, LATENCY_MS);
  const connection = await connect(proxy.uri);
  const Model = await treeModel(connection, `distant${callers}`);
  const { roots } = bushy(1000);
  await Model.importTree(roots);
  const ids = inOrder(roots).map(({ _id }) => _id);
  let [writes, isOver] = [0, false];
  const caller = async () => {
    while (!isOver) {
      const node = await Model.create({ name: 'new', parentId: ids[(writes++ * 7) % ids.length] });
      await node.moveTo({ parent: ids[(writes++ * 13) % ids.length] ?? null });
    }
  };
  void sleep(WRITING_MS).then(() => (isOver = true));
  const [milliseconds] = await time(() => Promise.all(Array.from({ length: callers }, caller)));
  await connection.close();
  proxy.close();
  return Math.round((1000 * writes) / milliseconds);
}

export async function floors(connection: Connection, uri: string, server: string, only: string[] = []) {
  const isWanted = (title: string) => only.length === 0 || only.some((word) => title.includes(word));
  const rows: string[] = [];
  const all = {
    ...(await bulkTrials(connection)),
    'One `insertMany` into 5,000 scopes, and into 50,000': await scopeTrials(connection),
  };
  for (const [title, trials] of Object.entries(all).filter(([title]) => isWanted(title))) {
    rows.push(pairRow(server, title, await interleave(connection, trials, { rounds: 3, warmUps: 0 })));
    progress(`${rows.at(-1)}`);
  }
  const sentences: string[] = [];
  if (isWanted('heap')) {
    const { roots } = bushy(ADOPTED);
    const parentIds = new Map(
      inOrder(roots).flatMap(({ _id, children }) => children.map((child) => [child, _id] as const)),
    );
    await connection
      .collection('adopted')
      .insertMany(
        inOrder(roots).map((item) => ({ _id: item._id, name: item.name, parentId: parentIds.get(item) ?? null })),
      );
    const milliseconds = await nextMessage<number>(startChild({ uri, job: 'adopt', name: 'adopted' }, HEAP_MEGABYTES));
    sentences.push(
      `\`rebuildTree\` adopts ${count(ADOPTED)} nodes in ${(milliseconds / 1000).toFixed(1)} s, in a heap of ${HEAP_MEGABYTES} MB.`,
    );
  }
  if (isWanted('latency')) {
    const [alone, together] = [await writesPerSecond(uri, 1), await writesPerSecond(uri, 50)];
    sentences.push(
      `With ${LATENCY_MS} ms between client and server, one tree takes ${alone} writes a second from one caller, and ${count(together)} from 50 callers of one process.`,
    );
  }
  await connection.dropDatabase();
  return { rows, sentences: sentences.join('\n') };
}
