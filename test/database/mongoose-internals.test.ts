/** Pins what src/mongoose/internals assumes about the Mongoose in use. */
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { Writable } from 'node:stream';
import { inspect } from 'node:util';
import { expect, onTestFinished, test, vi } from 'vitest';
import { assertSupported } from '../../src/mongoose/internals/index.js';
import { mongoose, useDatabase } from '../support/harness.js';

const db = useDatabase();

test('models and queries call no collection method that writes, beyond the eleven that are taken over', () => {
  const require = createRequire(import.meta.url);
  const source = ['model', 'query', 'document'].map((name) =>
    readFileSync(require.resolve(`${process.env.TREE_MONGOOSE}/lib/${name}.js`), 'utf8'),
  );
  const code = source.join('').replace(/^\s*(\*|\/\/).*$/gm, '');
  const callsOn = (reference) =>
    [...code.matchAll(new RegExp(`${reference}\\.\\s*(\\w+)\\(`, 'g'))].map(([, method]) => method);
  const isWrite = (method) =>
    /^(insert|update|replace|delete|bulk|findOneAnd)/.test(method) && !method.endsWith('SearchIndex');
  const taken =
    'bulkWrite deleteMany deleteOne findOneAndDelete findOneAndReplace findOneAndUpdate insertMany insertOne replaceOne updateMany updateOne';
  const routed = callsOn('(?:\\$__collection|mongooseCollection|modelCollectionSymbol\\])').filter(isWrite);
  expect(taken.split(' ')).toEqual(expect.arrayContaining(routed));
  expect(routed.length).toBeGreaterThanOrEqual(9);
  expect(callsOn('\\.\\$?collection').filter(isWrite)).toEqual([]);
});

test.each(['_castUpdate', '_optionsForExec'])('a Mongoose without Query#%s fails at start-up', async (name) => {
  const Plain = await db.compile(new mongoose.Schema({}));
  assertSupported(Plain);
  Plain.Query.prototype[name] = undefined;
  expect(() => assertSupported(Plain)).toThrow(`lacks Query#${name}`);
});

test.each([
  [
    'function',
    (log) =>
      (...args) =>
        log(inspect(args.slice(0, 3), { depth: null })),
  ],
  ['stream', (log) => new Writable({ write: (chunk, _, done) => done(void log(`${chunk}`)) })],
  ['flag', () => true],
])("an append shows in Mongoose's debug log, given a %s", async (_, debugTo) => {
  const connection = await db.connect();
  const Node = await db.compile(db.schema(), { connection });
  const parent = await Node.create({});
  const lines = [];
  const info = vi.spyOn(console, 'info').mockImplementation((line) => lines.push(line));
  onTestFinished(() => info.mockRestore());
  connection.set(
    'debug',
    debugTo((line) => lines.push(line)),
  );
  await Node.create({ name: 'logged', parent });
  expect(lines.filter((line) => line.includes('logged'))).toEqual([
    expect.stringContaining(Node.collection.collectionName),
  ]);
});

test('an index that cannot be built still fails Model.init()', async () => {
  await db.native.collection('twins').insertMany([{ name: 'a' }, { name: 'a' }]);
  await expect(
    db.compile(db.schema().index({ name: 1 }, { unique: true }), { collection: 'twins' }),
  ).rejects.toMatchObject({ code: 11000 });
});
