/** Shards a model's collections, and moves their chunks. */
import { setTimeout as sleep } from 'node:timers/promises';

/** A range may come back to a shard only once its old copy there is deleted. */
export const CLUSTER = { parameters: { enableTestCommands: 1, orphanCleanupDelaySecs: 0 } };

const namespaceOf = (db, Model, suffix = '') => `${db.dbName}.${Model.collection.name}${suffix}`;

export const moveChunk = (db, Model, find, to, suffix) =>
  db.admin.command({ moveChunk: namespaceOf(db, Model, suffix), find, to, _waitForDelete: true });

/** The shards that a query of the nodes reaches. */
export async function shardsOf(db, Model, filter) {
  const { queryPlanner } = await db.collection(Model).find(filter).explain('queryPlanner');
  return queryPlanner.winningPlan.shards.map(({ shardName }) => shardName).sort();
}

/**
 * Shards the nodes by `key`, and puts the records on the shard named. With ranges, what lies below `middle` goes to
 * shard one and the rest to shard two.
 */
export async function shard(db, Model, { key, middle, records }) {
  await db.collection(Model).createIndex(key);
  await db.admin.command({ shardCollection: namespaceOf(db, Model), key });
  if (middle) {
    await db.admin.command({ split: namespaceOf(db, Model), middle });
    await moveChunk(db, Model, Object.fromEntries(Object.keys(key).map((field) => [field, ''])), 'one');
    await moveChunk(db, Model, middle, 'two');
  }
  await db.admin.command({ shardCollection: namespaceOf(db, Model, '_trees'), key: { _id: 1 } });
  await moveChunk(db, Model, { _id: '' }, typeof records === 'function' ? await records() : records, '_trees');
}

/** Runs `disturb` over and over while `work` runs. Returns the result, and how often `disturb` succeeded. */
export async function disturbed(disturb, work, pauseMs = 0) {
  let [isDone, disturbances] = [false, 0];
  const loop = (async () => {
    for (; !isDone; await sleep(pauseMs)) {
      await disturb(disturbances).then(
        () => disturbances++,
        () => sleep(100),
      );
    }
  })();
  try {
    return { result: await work(), disturbances };
  } finally {
    isDone = true;
    await loop;
  }
}
