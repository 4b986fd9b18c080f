import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { flat } from '../support/checker.js';
import { isStress, times, topology, useDatabase } from '../support/harness.js';
import { startWriter, WRITER_FIELDS } from '../support/processes.js';

const db = useDatabase();
const FAULTS = ['SIGKILL', 'SIGSTOP', 'SIGTERM', 'SIGSTOP', 'SIGKILL', 'SIGSTOP'];

test.runIf(isStress)(
  'among plain updates, kills and stops, no acknowledged write is lost and nobody is stuck',
  async () => {
    const options = { lockTimeoutMs: 10_000, maxDepth: 1000 };
    const Node = await db.model(options, { ...WRITER_FIELDS, views: Number });
    await Node.insertMany(
      times(1000, (index) => ({ _id: `n${index}`, parentId: index ? `n${Math.floor((index - 1) / 5)}` : null })),
    );
    const reports = [];
    let seed = 0;
    const start = () => {
      const { child, firstMessage } = startWriter(db, Node, {
        job: 'steady',
        seed: ++seed,
        options: { ...options, transactions: seed % 3 > 0 },
      });
      const writer = { child, firstMessage, stops: [] };
      child.on('message', (report) => reports.push({ ...report, writer }));
      return writer;
    };
    const writers = times(3, start);
    await Promise.all(writers.map(({ firstMessage }) => firstMessage));
    let [isDone, increments] = [false, 0];
    const plainUpdates = times(2, async () => {
      for (; !isDone; await sleep(10))
        await Node.updateOne({ _id: `n${increments % 200}` }, { $inc: { views: 1 } }).then(() => increments++);
    });

    for (const signal of FAULTS) {
      await sleep(2000);
      // The one that wrote last is the likeliest to have the tree again.
      const victim = reports.findLast(({ writer }) => writers.includes(writer)).writer;
      await sleep(5);
      victim.child.kill(signal);
      if (signal === 'SIGSTOP') victim.stops.push(Date.now());
      else writers[writers.indexOf(victim)] = start();
      await sleep(11_000);
      victim.child.kill('SIGCONT');
    }
    await sleep(2000);
    isDone = true;
    await Promise.all(plainUpdates);
    for (const { child } of writers) child.kill('SIGKILL');
    await Node.create({ _id: 'last' });

    const stored = flat(await db.tree(Node));
    const ids = new Set(stored.map(({ id }) => id));
    expect(reports.filter(({ created }) => created && !ids.has(created))).toEqual([]);
    expect(stored.reduce((sum, { doc }) => sum + (doc.views ?? 0), 0)).toBe(increments);
    const wasFrozen = ({ writer, startedAt, endedAt }) =>
      writer.stops.some((at) => at > startedAt - 50 && at < endedAt);
    const awake = reports.filter((report) => !wasFrozen(report));
    expect([
      awake.filter(({ code }) => code && code !== 'TREE_CYCLE').map(({ code }) => code),
      awake.length > 200,
    ]).toEqual([[], true]);
    const longest = Math.max(...awake.map(({ startedAt, endedAt }) => endedAt - startedAt));
    console.log(`${topology}: ${awake.length} writes, ${increments} plain updates, longest wait ${longest} ms`);
  },
);
