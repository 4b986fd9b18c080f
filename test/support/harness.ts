/** What a database test needs, on the Mongoose and the kind of server of the project that is running. */
import { randomUUID } from 'node:crypto';
import { createRequire } from 'node:module';
import { MongoClient } from 'mongodb';
import { afterAll, beforeAll, expect, inject } from 'vitest';
import { startServer } from '../../scripts/server.js';
import { TreeError, treePlugin } from '../../src/index.js';
import { checkTree, parse, spell } from './checker.js';
import { PROXY_HEADER, startProxy } from './proxy.js';

export const mongoose = createRequire(import.meta.url)(process.env.TREE_MONGOOSE);
export const topology = process.env.TREE_TOPOLOGY;
export const hasTransactions = topology !== 'standalone';
/** Without a snapshot, a read that has looked its nodes up does so again, to see that they have not moved. */
export const SECOND_LOOKS = hasTransactions ? 0 : 1;
export const isSharded = topology === 'sharded cluster';
export const isStress = process.env.TREE_STRESS === '1';
export const SAMPLE = '1(1.1,1.2(1.2.1,1.2.2),1.3),2(2.1,2.2,2.3,2.4(2.4.1(2.4.1.1),2.4.2,2.4.3))';

export const names = (nodes) => nodes.map((node) => node.name).join(',');
export const keyOf = ({ treeInfo }) => `${treeInfo.nv}/${treeInfo.dv}`;
export const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));

/** The error that a call throws or rejects with. */
export async function errorOf(call) {
  try {
    await call();
  } catch (error) {
    return error;
  }
  throw new Error('The call did not fail.');
}

export async function codeOf(call) {
  const error = await errorOf(call);
  if (!(error instanceof TreeError) && error.code !== 11000) throw error;
  return error.code;
}

/** The commands that have run out of time. */
const expired = new WeakSet();
export const isProbe = ({ filter }) => filter?.['treeInfo.sortKey'] === false;

/** A database for one test file. With `server`, it is on a server of the file's own, started with those options. */
export function useDatabase({ server: serverOptions } = {}) {
  const dbName = `test_${randomUUID().slice(0, 8)}`;
  const connections = [];
  const proxies = [];
  let server;
  let client;
  let count = 0;

  const db = {
    dbName,
    uri: '',
    connection: undefined,
    /** The independent reader's view. */
    native: undefined,

    async connect(options = {}, instance = mongoose) {
      const connection = instance.createConnection(db.uri, { dbName, monitorCommands: true, ...options });
      connections.push(connection);
      return connection.asPromise();
    },

    /** A connection whose commands the test can step into. `expireLocks` knows it by its name. */
    async connectThroughProxy({ loadBalanced = false, ...options } = {}) {
      const balancer = loadBalanced && { port: server.loadBalancerPort, greeting: PROXY_HEADER };
      const proxy = await startProxy(db.uri, { ...balancer });
      proxies.push(proxy);
      const quick = { directConnection: !balancer, minHeartbeatFrequencyMS: 5, appName: 'writer' };
      const connection = mongoose.createConnection(`${proxy.uri}?loadBalanced=${loadBalanced}`, {
        dbName,
        ...quick,
        ...options,
      });
      connections.push(connection);
      return { proxy, connection: await connection.asPromise() };
    },

    /** The admin database of the server that stores the nodes: on a cluster, the database's primary shard. */
    async adminOfNodes() {
      if (!isSharded) return db.admin;
      const { primary } = await client.db('config').collection('databases').findOne({ _id: dbName });
      return (await db.direct(db.shards[primary])).db('admin');
    },

    /** A client of one member or shard, past the router. */
    async direct(uri, options) {
      const connection = await mongoose.createConnection(uri, options).asPromise();
      connections.push(connection);
      return connection.getClient();
    },

    schema(options = {}, fields = {}, schemaOptions = {}) {
      return new mongoose.Schema({ name: String, ...fields }, schemaOptions).plugin(treePlugin, options);
    },

    async compile(schema, { connection = db.connection, collection = `nodes${++count}` } = {}) {
      const Model = connection.model(`Node${++count}`, schema, collection);
      await Model.init();
      return Model;
    },

    model: (options, fields, schemaOptions) => db.compile(db.schema(options, fields, schemaOptions)),
    collection: (Model) => db.native.collection(Model.collection.collectionName),
    records: (Model) => db.native.collection(`${Model.collection.collectionName}_trees`),
    trash: (Model) => db.native.collection(`${Model.collection.collectionName}_tree_trash`),
    docs: (Model, filter = {}) => db.collection(Model).find(filter).sort('_id').toArray(),

    /** Empties the collection, which is much quicker than making another. */
    clear: (Model) => db.collection(Model).deleteMany({}),

    /** Checks the whole stored tree, and returns it nested. */
    async tree(Model, scope = {}) {
      return checkTree(await db.docs(Model, scope), Model.$treeSettings().parentField);
    },

    /** Checks the whole stored tree, and returns it as `R(a,b)`. */
    async shape(Model, scope) {
      return spell(await db.tree(Model, scope));
    },

    /** Stores `R(a,b)`, and returns its documents, freshly loaded, by name. */
    async plant(Model, text, scope) {
      await Model.importTree(parse(text), { scope });
      return Object.fromEntries((await Model.find(scope)).map((node) => [node.name, node]));
    },

    /** The commands that a call sends. */
    async commands(call, connection = db.connection) {
      const sent = [];
      const byId = new Map();
      const listen = ({ commandName, command, requestId }) => {
        sent.push({ commandName, ...command });
        byId.set(requestId, sent.at(-1));
      };
      const fail = ({ requestId, failure }) => failure.code === 50 && expired.add(byId.get(requestId) ?? {});
      connection.getClient().on('commandStarted', listen).on('commandFailed', fail);
      try {
        await call();
      } finally {
        connection.getClient().off('commandStarted', listen).off('commandFailed', fail);
      }
      return sent;
    },

    /**
     * A read's commands, less those that only fix its moment: one for the server's time, looks at the tree's record, and one
     * that has waited in vain for a time which another file's refused write has used up.
     */
    async queries(call) {
      const sent = await db.commands(call);
      return sent.filter((each) => !each.find?.endsWith('_trees') && !isProbe(each) && !expired.has(each));
    },

    /** Expects a call to fail with this code, and to leave every stored byte as it was. */
    async refuses(Model, code, call) {
      const before = await db.docs(Model);
      expect(await codeOf(call)).toBe(code);
      expect(await db.docs(Model)).toEqual(before);
    },
  };

  beforeAll(async () => {
    server =
      serverOptions && (await startServer(serverOptions.topology ?? topology, { ...serverOptions, quiet: true }));
    db.uri = server?.uri ?? inject('uris')[topology];
    db.shards = server?.shards ?? inject('shards');
    client = await MongoClient.connect(db.uri);
    db.native = client.db(dbName);
    db.admin = client.db('admin');
    db.connection = await db.connect();
  });

  afterAll(async () => {
    for (const proxy of proxies) proxy.passAll();
    await Promise.all(connections.map((connection) => connection.destroy()));
    for (const proxy of proxies) proxy.close();
    if (!server) await db.native.dropDatabase();
    await client.close();
    await server?.stop();
  });

  return db;
}

/** The names of the stages in a query's winning plan. */
export async function stagesOf(query) {
  const [explained] = [await query.explain('queryPlanner')].flat();
  // A router nests each shard's whole report in its own winning plan.
  const withoutRejected = (key, value) => (key === 'rejectedPlans' ? undefined : value);
  return JSON.stringify(explained.queryPlanner.winningPlan, withoutRejected).match(/(?<="stage":")\w+/g);
}
