/** The plugin on a sharded cluster: what a write costs there, and which shards it reaches. */
import assert from 'node:assert/strict';
import type { Connection } from 'mongoose';
import { startServer } from '../scripts/server.js';
import { interleave, requestsSoFar, type Timing, type Trial } from './measure.js';
import { connect, type Nodes, progress, treeModel } from './setup.js';

const TENANTS = 8;
const WRITES_PER_TENANT = 50;

export interface ClusterResult {
  /** By where the tree and its record are. */
  readonly append: Record<string, Timing>;
  readonly move: Record<string, Timing>;
  /** By how tenants are spread, the requests that each shard gets for one write. */
  readonly requests: Record<string, number[]>;
}

/** The tenants from these on have their nodes, and their records, on shard two. The others' are on shard one. */
async function shardedModel(connection: Connection, name: string, from: { nodes: number; records: number }) {
  const Model = await treeModel(connection, name, { scope: 'shop' });
  const admin = connection.getClient().db('admin');
  const split = async (collection: string, field: string, lowest: unknown, middle: unknown) => {
    const namespace = `${connection.name}.${collection}`;
    await admin.command({ shardCollection: namespace, key: { [field]: 1 } });
    await admin.command({ split: namespace, middle: { [field]: middle } });
    await admin.command({ moveChunk: namespace, find: { [field]: lowest }, to: 'one' });
    await admin.command({ moveChunk: namespace, find: { [field]: middle }, to: 'two' });
  };
  await split(name, 'shop', -1, from.nodes);
  await split(`${name}_trees`, '_id', '', `["n${from.records}"]`);
  return Model;
}

/** An append, and a move of a subtree of eleven nodes, in one tenant's tree. */
async function writesIn(Model: Nodes, shop: number): Promise<Record<'append' | 'move', Trial>> {
  const children = Array.from({ length: 10 }, () => ({ name: 'leaf' }));
  await Model.importTree([{ name: 'a' }, { name: 'b' }, { name: 'moved', children }], { scope: { shop } });
  const [a, b, moved] = await Model.getRoots({ scope: { shop } });
  assert(a && b && moved);
  const isUnder = (parent: typeof a) => (node: typeof a) => assert(parent._id.equals(node.treeInfo.path[0]));
  return {
    append: () => ({ work: () => Model.create({ name: 'new', parent: a }), check: isUnder(a) }),
    move: (round) => ({ work: () => moved.moveTo({ parent: round % 2 ? a : b }), check: isUnder(round % 2 ? a : b) }),
  };
}

async function requestsPerWrite(Model: Nodes, shards: Connection[]): Promise<number[]> {
  const trials: Trial[] = [];
  for (let shop = 0; shop < TENANTS; shop++) trials.push(...Object.values(await writesIn(Model, shop)));
  const before = await Promise.all(shards.map(requestsSoFar));
  for (let round = 0; round < WRITES_PER_TENANT / 2; round++) {
    for (const trial of trials) {
      const { work, check } = await trial(round);
      await check((await work()) as never);
    }
  }
  const after = await Promise.all(shards.map(requestsSoFar));
  return after.map((count, index) => (count - (before[index] as number)) / (TENANTS * WRITES_PER_TENANT));
}

export async function onCluster(replicaSet: Connection): Promise<ClusterResult> {
  progress('sharded cluster');
  const server = await startServer('sharded cluster');
  const [router, ...shards] = await Promise.all([connect(server.uri), ...Object.values(server.shards).map(connect)]);
  const [none, half] = [TENANTS, TENANTS / 2];
  const places = {
    'A replica set': await writesIn(await treeModel(replicaSet, 'beside', { scope: 'shop' }), 0),
    'A cluster, with the nodes and the record on one shard': await writesIn(
      await shardedModel(router, 'together', { nodes: none, records: none }),
      0,
    ),
    'A cluster, with the record on another shard': await writesIn(
      await shardedModel(router, 'apart', { nodes: none, records: 0 }),
      0,
    ),
  };
  const timed = (work: 'append' | 'move') => {
    const trials = Object.entries(places).map(([place, writes]) => [place, writes[work]]);
    return interleave(replicaSet, Object.fromEntries(trials), { rounds: 100, warmUps: 20 });
  };
  const result = {
    append: await timed('append'),
    move: await timed('move'),
    requests: {} as ClusterResult['requests'],
  };
  const spreads = {
    'All on the first shard': { nodes: none, records: none },
    'Nodes spread over both, records on the first': { nodes: half, records: none },
    'Nodes and records spread over both': { nodes: half, records: half },
  };
  for (const [index, [spread, from]] of Object.entries(spreads).entries())
    result.requests[spread] = await requestsPerWrite(await shardedModel(router, `spread${index}`, from), shards);
  await Promise.all([router, ...shards].map((connection) => connection.close()));
  await replicaSet.dropDatabase();
  await server.stop();
  return result;
}
