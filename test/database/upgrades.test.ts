/**
 * What earlier releases stored. Each fixture is gzipped Extended JSON, dumped from a standalone server: a chain of 60
 * levels, and for changes of `kills.ts`, the collections after each command at which a killed writer left a note.
 */
import { readFileSync } from 'node:fs';
import { gunzipSync } from 'node:zlib';
import { BSON } from 'mongodb';
import { beforeAll, describe, expect, test } from 'vitest';
import { names, times, useDatabase } from '../support/harness.js';
import { nextWrites, options, START, shapes } from '../support/kills.js';
import { expireLeases, WRITER_FIELDS } from '../support/processes.js';

const db = useDatabase();
const scope = { shop: 'A' };
const fixtureOf = (release) =>
  BSON.EJSON.parse(`${gunzipSync(readFileSync(`test/fixtures/${release}.json.gz`))}`, { relaxed: false });

async function restore(Node, { nodes, records, entries }) {
  for (const [suffix, documents] of Object.entries({ '': nodes, _trees: records, _tree_history: entries })) {
    const collection = db.native.collection(`${Node.collection.name}${suffix}`);
    await collection.deleteMany({});
    if (documents.length > 0) await collection.insertMany(documents);
  }
  await expireLeases(db, Node);
}

const formats = (Node) => db.records(Node).distinct('format');

describe.each(['e94ac20', '4c1f794', '93ae29b'])('release %s', (release) => {
  const { chain, changes } = fixtureOf(release);
  let Node;
  beforeAll(async () => {
    Node = await db.model(options, WRITER_FIELDS);
  });

  test('stored rows, with keys beyond 2^53, that open whole and can be changed', async () => {
    const Deep = await db.model({}, WRITER_FIELDS);
    await restore(Deep, chain);
    const stored = await db.docs(Deep);
    expect(typeof (await Deep.findById('n59')).treeInfo.nv).toBe('string');
    expect(await Deep.rebuildTree()).toEqual({ checked: 61, changed: 0, problems: [] });
    expect(await db.docs(Deep)).toEqual(stored);
    await Deep.updateOne({ _id: 'n0' }, { parent: 'other' });
    expect(names(await (await Deep.findById('other')).getDescendants())).toBe(`${times(60, (level) => `n${level}`)}`);
    expect([(await db.tree(Deep)).length, await formats(Deep)]).toEqual([1, [3]]);
  });

  test.each(changes)('left $change half done, and this one ends it', async ({ change, states, after }) => {
    const outcomes = [];
    for (const state of states) {
      await restore(Node, state);
      await nextWrites(Node);
      outcomes.push(await shapes(db, Node));
      expect([await db.records(Node).countDocuments({ note: { $exists: true } }), await formats(Node)]).toEqual([
        0,
        [3],
      ]);
      if (change.endsWith('gaps'))
        expect((await db.tree(Node, scope)).map(({ place }) => `${place}`)).toEqual(['256', '512']);
    }
    // A change whose note was only waiting to be cleared may have been acknowledged.
    expect([[START, after], [after]]).toContainEqual([...new Set(outcomes)]);
  });
});

test('an entry that an earlier release left in a note is stored, and the upgrade shows as a gap', async () => {
  const Node = await db.model({ ...options, history: true }, WRITER_FIELDS);
  const { states, after } = fixtureOf('93ae29b').changes.find(({ change }) => change.endsWith('history'));
  for (const state of states) {
    await restore(Node, state);
    await nextWrites(Node);
    const isMade = (await shapes(db, Node)) === after;
    await Node.moveMany(['c'], { parent: null });
    const [last, gap, earlier] = await Node.getHistory({ scope, limit: 3 });
    expect([last.moves[0].id, gap.moves, earlier.moves[0].id]).toEqual(['c', null, isMade ? 'a' : 'R']);
  }
});
