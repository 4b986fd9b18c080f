/** Pins what src/model/internals.ts assumes about the Mongoose in use. */
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { expect, test } from 'vitest';
import { assertSupported } from '../../src/model/internals.js';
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

test('an index that cannot be built still fails Model.init()', async () => {
  await db.native.collection('twins').insertMany([{ name: 'a' }, { name: 'a' }]);
  await expect(
    db.compile(db.schema().index({ name: 1 }, { unique: true }), { collection: 'twins' }),
  ).rejects.toMatchObject({ code: 11000 });
});
