import { fork } from 'node:child_process';
import { once } from 'node:events';
import { expect, onTestFinished } from 'vitest';
import { flat } from './checker.js';

/** The fields of the schema in writer.ts. */
export const WRITER_FIELDS = { _id: String, shop: String };

/** Starts writer.ts on a model's collection. `done` gives its last message. */
export function startWriter(db, Model, task) {
  const child = fork('node_modules/.cache/writer/writer.mjs', { execArgv: [] });
  onTestFinished(() => void child.kill('SIGKILL'));
  child.send({ uri: db.uri, dbName: db.dbName, collection: Model.collection.collectionName, ...task });
  let last = {};
  child.on('message', (message) => {
    last = message;
  });
  const firstMessage = once(child, 'message').then(([message]) => message);
  return { child, firstMessage, done: once(child, 'close').then(([, signal]) => ({ ...last, signal })) };
}

/** Stands in for the wait until the server gives up on a dead writer's lease or transaction. */
export async function expireLocks(db, Model) {
  const open = [
    { $currentOp: { idleSessions: true } },
    { $match: { appName: 'writer', 'transaction.parameters.autocommit': false } },
  ];
  const sessions = await db.admin.aggregate(open).toArray();
  if (sessions.length > 0) await db.admin.command({ killSessions: sessions.map(({ lsid }) => ({ id: lsid.id })) });
  await expireLeases(db, Model);
}

export async function expireLeases(db, Model) {
  await db.records(Model).updateMany({ until: { $type: 'date' } }, { $set: { until: new Date(0) } });
}

/** Four processes write at random. The hooks report what each delete removed. */
export function race(db, Model, writes, taskOf = () => ({})) {
  const start = (seed) => {
    const { options, ...task } = taskOf(seed);
    return startWriter(db, Model, { job: 'random', seed, writes, options: { deleteHooks: true, ...options }, ...task });
  };
  return Promise.all([1, 2, 3, 4].map((seed) => start(seed).done));
}

/** Checks that the tree is sound, and holds exactly what the race created and did not delete. Returns its size. */
export async function expectNothingLost(db, Model, reports) {
  const explained = ['TREE_NODE_NOT_FOUND', 'TREE_CYCLE'];
  const codes = reports.flatMap(({ error, result }) => error ?? result.codes);
  expect(codes.filter((code) => !explained.includes(code))).toEqual([]);
  const removed = new Set(reports.flatMap((report) => report.removed));
  const created = reports.flatMap(({ result }) => result.created);
  const expected = created.filter((id) => !removed.has(id));
  const stored = flat(await db.tree(Model)).map(({ id }) => id);
  expect(stored.sort()).toEqual(expected.sort());
  return { created: created.length, stored: stored.length };
}
