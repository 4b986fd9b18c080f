/** A process that writes to a tree when told to over IPC, and can kill or pause itself after a given command. */

import { randomUUID } from 'node:crypto';
import { createRequire } from 'node:module';
import { setTimeout as sleep } from 'node:timers/promises';
import { treePlugin } from '../../src/index.js';
import { seeded } from './random.js';

const mongoose = createRequire(import.meta.url)(process.env.TREE_MONGOOSE);

const jobs = {
  /** `calls` are `[method, ...arguments]` of the model, and run one after another. */
  async calls(Node, { calls }) {
    for (const [method, ...args] of calls) await Node[method](...args);
  },

  async undone(Node, task) {
    const { entries } = await Node.collectChanges(() => jobs.calls(Node, task));
    await Node.undoChange(
      entries.map(({ seq }) => seq),
      { scope: { shop: 'A' } },
    );
  },

  async setPosition(Node, { id, key }) {
    await Node.hydrate({ _id: id })
      .setPosition(...key)
      .save();
  },

  async mergeInto(Node, { id, target }) {
    await Node.hydrate({ _id: id }).mergeInto(target);
  },

  async findOrCreate(Node, { path, callers, startAt }) {
    await sleep(Math.max(0, startAt - Date.now()));
    const found = await Promise.all(Array.from({ length: callers }, () => Node.findOrCreateByPath(path)));
    return found.map((node) => node._id);
  },

  async appendUntilStopped(Node, { parents, prefix, limit }) {
    let isStopped = false;
    process.once('message', () => {
      isStopped = true;
    });
    let count = 0;
    for (; !isStopped && count < limit; count++) {
      await Node.create({ _id: `${prefix}${count}`, parent: parents[count % parents.length] });
    }
    return count;
  },

  /** Creates and moves until it is ended, and tells of each write as it is acknowledged. */
  async steady(Node, { seed }) {
    const { below, pick } = seeded(seed);
    for (const own = []; ; ) {
      const _id = `${seed}-${randomUUID()}`;
      const isMove = own.length > 2 && below(3) === 0;
      const parent = below(4) === 0 ? `n${below(50)}` : (pick(own) ?? null);
      const startedAt = Date.now();
      const write = isMove ? Node.updateOne({ _id: pick([...own, 'n1']) }, { parent }) : Node.create({ _id, parent });
      const code = await write.then(
        () => void (isMove || own.push(_id)),
        (error) => error.code ?? error.stack,
      );
      process.send({ created: isMove || code ? undefined : _id, code, startedAt, endedAt: Date.now() });
    }
  },

  async random(Node, { seed, writes, deletes = true }) {
    const { below, pick } = seeded(seed);
    const report = { created: [], codes: [] };
    for (let step = 0; step < writes; step++) {
      const nodes = await Node.aggregate([{ $sample: { size: 3 } }]);
      const [node, other] = [nodes[0] && Node.hydrate(nodes[0]), nodes[1]];
      const create = async (parent) => report.created.push((await Node.create({ _id: `${seed}-${step}`, parent }))._id);
      const screens = [
        () => Node.moveMany([node, nodes[2] ?? node], { after: other }),
        () => (deletes ? node.mergeInto(other) : node.moveDown()),
        async () => {
          const _id = `${seed}-${step}`;
          await Node.syncTree([{ _id }], { parent: node, missing: 'keep' });
          report.created.push(_id);
        },
      ];
      // A cascade that took most of the tree would leave little to check.
      const isSmall = async () =>
        node.treeInfo.childCount < 2 &&
        node.treeInfo.depth > 1 &&
        (await Node.countDocuments({ 'treeInfo.path': node._id })) <= (await Node.countDocuments()) / 4;
      const actions = [
        ...Array(4).fill(() => create(below(10) === 0 ? null : node)),
        () => Node.updateOne({ _id: node._id }, { parent: other }),
        () => node.moveTo({ before: other }),
        () => node.setPosition(other.treeInfo.nv, other.treeInfo.dv).save(),
        async () => (deletes && (await isSmall()) ? node.deleteOne() : node.moveUp()),
        () => pick(screens)(),
      ];
      await Promise.resolve(other ? pick(actions)() : create(null)).catch((error) =>
        report.codes.push(error.code ?? error.stack),
      );
    }
    return report;
  },
};

/** The control: every claim of a tree's record succeeds without reaching the server, and inserts pass no fence. */
function removeLock(connection, collection) {
  const records = connection.collection(`${collection}_trees`);
  records.findOneAndUpdate = async ({ _id }, update) => {
    const owner = JSON.stringify(update).match(/"owner":"(.*?)"/)[1];
    return { value: { _id, owner, format: 3, stamp: Date.now() * 1000 } };
  };
  records.updateOne = async () => ({ matchedCount: 1 });
  records.aggregate = ([, { $project }]) => ({
    toArray: () => connection.collection(collection).insertMany($project.row.$cond[1].$literal),
  });
}

/** Records the commands sent, and signals this process at the chosen one. */
function watch(client, collection, { signal, beforeCommand, afterCommand, afterUpdates }) {
  const sent = [];
  const isCounted = ({ commandName }) => !['hello', 'listCollections'].includes(commandName);
  // A slow run renews its lease in between, which is no step of the change.
  const isHeartbeat = ({ updates: [{ u } = {}] = [], writeConcern }) =>
    writeConcern?.w === 1 &&
    `${Object.keys(u?.[0]?.$set ?? {})}`.endsWith('until,stamp') &&
    !JSON.stringify(u).includes('note');
  const interrupt = () => {
    process.send({ sent });
    process.kill(process.pid, signal);
  };
  client.on('commandStarted', (event) => {
    if (!signal && sent.length > 100) return;
    const { commandName, command } = event;
    const { lsid: _session, $db: _database, ...replayable } = command;
    const json =
      sent.length + 1 === beforeCommand
        ? mongoose.mongo.BSON.EJSON.stringify(replayable, { relaxed: false })
        : undefined;
    if (
      isCounted(event) &&
      !isHeartbeat(command) &&
      sent.push({ commandName, collection: command[commandName], json }) === beforeCommand
    )
      interrupt();
  });
  client.on('commandSucceeded', (event) => {
    const updates = sent.filter((each) => each.commandName === 'update' && each.collection === collection);
    if (isCounted(event) && (sent.length === afterCommand || (updates.length === afterUpdates && event.reply.n > 1))) {
      afterCommand = undefined;
      interrupt();
    }
  });
  return sent;
}

process.once('message', async ({ uri, dbName, collection, options, job, withoutLock, ...input }) => {
  const connection = await mongoose
    .createConnection(uri, { dbName, monitorCommands: true, appName: 'writer' })
    .asPromise();
  const fields = { _id: { type: String, default: () => randomUUID() }, name: String, shop: String };
  const schema = new mongoose.Schema(fields, { autoIndex: false, autoCreate: false }).plugin(treePlugin, options);
  const removed = [];
  schema.post('deleteOne', { document: true, query: false }, (node) => void removed.push(node._id));
  const Node = connection.model('Node', schema, collection);
  if (withoutLock) removeLock(connection, collection);
  const sent = watch(connection.getClient(), collection, input);
  const outcome = await jobs[job](Node, input).then(
    (result) => ({ result, removed, sent }),
    (error) => ({ error: error.code ?? error.stack }),
  );
  process.send(outcome, () => process.exit());
});

process.once('disconnect', () => process.exit());
