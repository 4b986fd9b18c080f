import { fork } from 'node:child_process';
import { once } from 'node:events';
import { onTestFinished } from 'vitest';

/** The fields of the schema in writer.ts. */
export const WRITER_FIELDS = { _id: String, shop: String };

/** Starts writer.ts on a model's collection. `done` gives its last message, once it has ended. */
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
    { $match: { appName: 'writer', transaction: { $exists: true } } },
  ];
  const sessions = await db.admin.aggregate(open).toArray();
  if (sessions.length > 0) await db.admin.command({ killSessions: sessions.map(({ lsid }) => ({ id: lsid.id })) });
  await db.records(Model).updateMany({ until: { $type: 'date' } }, { $set: { until: new Date(0) } });
}
