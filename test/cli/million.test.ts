import { closeSync, openSync, readFileSync } from 'node:fs';
import { beforeAll, describe, expect, test } from 'vitest';
import { asDouble, keyOfPlace } from '../support/checker.js';
import { isStress, mongoose, useDatabase } from '../support/harness.js';
import { bundle, commandLineOn, start, useFiles } from './support.js';

const FAN_OUT = 9;
const SIZE = 1_000_000;

describe.runIf(isStress)('a million nodes fit in a heap of 256 MB', () => {
  const db = useDatabase();
  const fileOf = useFiles();
  let cli;
  let bin;

  /** Node i hangs under node (i - 1) / 9, where 0 is the top. The rows are written raw, which is quickest. */
  function rowOf(index) {
    const idOf = (at) => new mongoose.mongo.ObjectId(at.toString(16).padStart(24, '0'));
    const [place, path] = [[], []];
    for (let at = index; at > 0; at = Math.floor((at - 1) / FAN_OUT)) {
      place.unshift(((at - 1) % FAN_OUT) + 1);
      if (at !== index) path.unshift(idOf(at));
    }
    const key = keyOfPlace(place);
    const [nv, dv, snv, sdv] = [...key, ...keyOfPlace(place.with(-1, place.at(-1) + 1))].map(Number);
    const childCount = Math.max(0, Math.min(FAN_OUT, SIZE - index * FAN_OUT));
    const sortKey = `b${place.join('b')}`;
    const treeInfo = { path, depth: path.length, nv, dv, snv, sdv, nvDivDv: asDouble(...key), sortKey, childCount };
    return { _id: idOf(index), code: `${index}`, name: `node ${index}`, parentId: path.at(-1) ?? null, treeInfo };
  }

  beforeAll(async () => {
    bin = await bundle();
    cli = commandLineOn(db);
    for (let first = 1; first <= SIZE; first += 10_000)
      await cli.raw.insertMany(Array.from({ length: 10_000 }, (_, offset) => rowOf(first + offset)));
    await db.compile(db.schema(), { collection: cli.collection });
  });

  async function linesOf(args, warning = /^$/) {
    const path = fileOf('');
    const file = openSync(path, 'w');
    const command = ['node', '--max-old-space-size=256', bin, ...args, '--collection', cli.collection];
    const { status, err } = await start(db, command, { stdio: ['ignore', file, 'pipe'] }).done;
    closeSync(file);
    expect({ status, err }).toEqual({ status: 0, err: expect.stringMatching(warning) });
    return readFileSync(path, 'utf8').trimEnd().split('\n');
  }

  test('verify', async () => expect(await linesOf(['verify'])).toEqual(['Checked 1,000,000 nodes: no problems.']));

  test.each([
    ['text', 0],
    ['mermaid', 1, /^[^\n]*Mermaid draws at most 500 edges, and this has 999,991\.[^\n]*\n$/],
    ['csv', 1],
    ['json', 2],
  ])('print --format %s', async (format, frame, warning) => {
    expect((await linesOf(['print', '--format', format], warning)).length).toBe(SIZE + frame);
  });
});
