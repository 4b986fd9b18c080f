/** The code of earlier releases runs in processes of its own, beside today's. */
import { describe, expect, inject, test } from 'vitest';
import { hasTransactions, isStress, names, times, useDatabase } from '../support/harness.js';
import {
  calls,
  DELETE,
  killAtEachStep,
  MANY,
  MORE,
  MOVE,
  NEWER,
  nextWrites,
  options,
  plant,
  START,
  shapes,
} from '../support/kills.js';
import { expectNothingLost, expireLocks, race, startWriter, WRITER_FIELDS } from '../support/processes.js';
import { RELEASES } from '../support/releases.js';

const db = useDatabase({ server: {} });
// A killed transaction leaves nothing behind, so on a replica set only a rebuild can be half done.
const REBUILD = MORE.at(-1);
const ALL = [MOVE, DELETE, ...MORE];

describe.each(RELEASES)('release %s', (release) => {
  const withRelease = test.runIf(inject('releases').includes(release));
  // Each kill starts a process. So without stress, the releases and the kinds of server share the changes out.
  const isLatest = release === RELEASES.at(-1);
  const leftByRelease = isStress ? ALL : hasTransactions ? (isLatest ? [REBUILD] : []) : [isLatest ? MANY : MOVE];
  const leftByThis = isStress ? [...ALL, ...NEWER] : isLatest === hasTransactions ? [] : [isLatest ? MOVE : REBUILD];

  withRelease('stored rows, with keys beyond 2^53, that open whole and can be changed', async () => {
    const Node = await db.model({}, WRITER_FIELDS);
    const ids = times(60, (level) => `n${level}`);
    const rows = [{ _id: 'other' }, ...ids.map((_id, level) => ({ _id, name: _id, parentId: ids[level - 1] }))];
    await startWriter(db, Node, { release, ...calls('insertMany', rows) }).done;
    const stored = await db.docs(Node);
    expect(typeof (await Node.findById('n59')).treeInfo.nv).toBe('string');
    expect(await Node.rebuildTree()).toEqual({ checked: 61, changed: 0, problems: [] });
    expect(await db.docs(Node)).toEqual(stored);
    await Node.updateOne({ _id: 'n0' }, { parent: 'other' });
    expect(names(await (await Node.findById('other')).getDescendants())).toBe(`${ids}`);
    expect(await db.tree(Node)).toHaveLength(1);
  });

  withRelease.each(leftByRelease)('left %s half done, and this one ends it', async (_, task, after) => {
    const Node = await db.model(options, WRITER_FIELDS);
    const { outcomes, error } = await killAtEachStep(db, Node, { ...task, release });
    expect([error, [...new Set(outcomes)]]).toEqual([undefined, [START, after]]);
  });

  withRelease.each(leftByThis)('ends %s that this one left', async (_, task, after) => {
    const Node = await db.model(options, WRITER_FIELDS);
    const next = { release, options, ...calls('updateOne', { _id: 'R' }, { parent: null }) };
    const { outcomes } = await killAtEachStep(db, Node, task, async () => {
      expect((await startWriter(db, Node, next).done).error).toBeUndefined();
      expect(await db.records(Node).countDocuments({ _id: /sA/, note: { $exists: true } })).toBe(0);
    });
    expect([...new Set(outcomes)]).toEqual([START, after]);
  });

  test.runIf(inject('releases').includes(release) && (isStress || isLatest))(
    'ends a change that has an entry, and shows as a gap in the history',
    async () => {
      const Node = await db.model({ ...options, history: true }, WRITER_FIELDS);
      const [[, task, after], scope] = [MOVE, { shop: 'A' }];
      const recording = { ...task, options: { ...options, history: true, transactions: false }, signal: 'SIGKILL' };
      const next = { release, options, ...calls('updateOne', { _id: 'R' }, { parent: null }) };
      await plant(db, Node);
      const { sent } = await startWriter(db, Node, recording).done;
      // The last two commands store the entry and release the lease.
      for (const afterCommand of isStress ? times(sent.length, (index) => index + 1) : [sent.length - 3]) {
        await plant(db, Node);
        const [{ seq }] = await Node.getHistory({ scope, limit: 1 });
        await startWriter(db, Node, { ...recording, afterCommand }).done;
        await expireLocks(db, Node);
        expect((await startWriter(db, Node, next).done).error).toBeUndefined();
        expect(isStress ? [START, after] : [after]).toContain(await shapes(db, Node));
        await db.refuses(Node, 'TREE_CONFLICT', () => Node.arrangeTree([], { scope, unchangedSince: seq }));
        await Node.moveMany(['c'], { parent: null });
        const [move, gap] = await Node.getHistory({ scope, limit: 2 });
        expect([move.moves.length, gap.moves, gap.seq > seq]).toEqual([1, null, true]);
      }
    },
  );

  test.runIf(inject('releases').includes(release) && (isStress || isLatest !== hasTransactions))(
    'is refused while a rebuild with gaps stands half done, which any process of this one ends',
    async () => {
      const Node = await db.model(options, WRITER_FIELDS);
      const write = () =>
        startWriter(db, Node, { release, options, ...calls('updateOne', { _id: 'R' }, { parent: null }) }).done;
      const [, task, after] = REBUILD;
      let refusals = 0;
      const { outcomes } = await killAtEachStep(
        db,
        Node,
        { ...task, options: { ...options, gaps: true } },
        async () => {
          const { note, format } = await db.records(Node).findOne({ _id: /sA/ });
          expect(format).toBe(note ? 2 : 1);
          if (!note || refusals++ > 0) return;
          expect((await write()).error).toMatch(/format version 2|TREE_UNSUPPORTED_WRITE/);
          await nextWrites(Node);
          expect((await db.tree(Node, { shop: 'A' })).map(({ place }) => `${place}`)).toEqual(['256', '512']);
          expect((await write()).error).toBeUndefined();
        },
      );
      expect([[...new Set(outcomes)], refusals > 0]).toEqual([[START, after], true]);
    },
  );

  test.runIf(inject('releases').includes(release) && (isStress || isLatest === hasTransactions))(
    'writes one tree side by side with this one',
    async () => {
      const Node = await db.model({}, WRITER_FIELDS);
      const writes = isStress ? 300 : 50;
      const taskOf = (seed) => (seed % 2 ? { release } : { options: { transactions: seed === 2, gaps: seed === 2 } });
      const { created, stored } = await expectNothingLost(db, Node, await race(db, Node, writes, taskOf));
      expect(created).toBeGreaterThan(writes);
      expect(stored).toBeGreaterThan(writes / 2);
    },
  );
});
