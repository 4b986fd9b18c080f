import { test } from 'vitest';
import { isStress, times, useDatabase } from '../support/harness.js';
import { RANDOM_FIELDS, writeAtRandom } from '../support/random-writes.js';

const db = useDatabase();
const STRATEGIES = ['cascade', 'reparent', 'makeRoots', 'restrict'];

test.each(times(isStress ? 12 : 5, (seed) => [seed, STRATEGIES[seed % 4], seed >= (isStress ? 8 : 4)]))(
  'seed %i, onDelete %s, gaps %s: random writes match a tree in memory after every step',
  async (seed, onDelete, gaps) => {
    const moves = [];
    const Node = await db.model(
      {
        onDelete,
        gaps,
        history: gaps || seed % 4 === 0,
        ...((gaps || seed % 2) && { afterMove: (event) => moves.push(event) }),
      },
      RANDOM_FIELDS,
      { timestamps: seed % 3 === 1 },
    );
    await writeAtRandom(db, Node, { seed, steps: isStress ? 250 : 80, onDelete, moves });
  },
);

test.each(times(isStress ? 24 : 3, (seed) => [seed + 20, STRATEGIES[seed % 3], seed % 2 === 1]))(
  'seed %i, onDelete %s, gaps %s: with a trash, any run of writes can be undone and redone, and no node is lost',
  async (seed, onDelete, gaps) => {
    const moves = [];
    const options = {
      onDelete,
      gaps,
      history: true,
      trash: true,
      ...(gaps && { afterMove: (event) => moves.push(event) }),
    };
    const Node = await db.model(options, RANDOM_FIELDS, { timestamps: seed % 4 === 1 });
    await writeAtRandom(db, Node, { seed, steps: isStress ? 250 : 70, onDelete, moves });
  },
);
