import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { BadInput, readTreeFile } from '../../src/files/index.js';
import { checkTree, flat } from '../support/checker.js';
import { isStress, useDatabase } from '../support/harness.js';
import { commandLineOn, useFiles } from './support.js';

const db = useDatabase();
const fileOf = useFiles();
const runs = (count) => ({ seed: 19, numRuns: isStress ? 20 * count : count, endOnFailure: true });

const AWKWARD = [...'=+-@\'" ,;|\t\n\r>#\\{[é\0\x1b\x9b\xa0\ufeff😀07', 'NULL', '_x000D_', '_x005F', 'name', '" ,'];
const text = fc.oneof(
  fc.string({ unit: fc.constantFrom(...AWKWARD), minLength: 1, maxLength: 5 }),
  fc.string({ unit: 'binary', minLength: 1 }),
);
const other = fc.dictionary(fc.constantFrom('id', 'title', 'path', 'Parent ID', '=x', ' a\nb', '7'), text, {
  maxKeys: 2,
});
const forest = fc
  .uniqueArray(fc.record({ code: text, name: text, other, under: fc.nat() }), {
    minLength: 1,
    maxLength: 30,
    size: 'max',
    selector: ({ code }) => code,
  })
  .map((rows) => {
    const families = [[]];
    for (const { under, other, ...own } of rows) {
      const children = [];
      families[under % families.length].push({ ...own, ...other, children });
      families.push(children);
    }
    return families[0];
  });

const plain = (nodes) =>
  nodes.map(({ doc: { _id, parentId, treeInfo, __v, ...own }, children }) => ({ ...own, children: plain(children) }));

test.each(['csv', 'json'])('what print writes as %s, import reads back as the same tree', async (format) => {
  const Model = await db.model({}, {}, { strict: false, id: false });
  const [source, copy] = [commandLineOn(db, Model), commandLineOn(db)];
  const property = fc.asyncProperty(forest, async (nodes) => {
    await Promise.all([source.raw.deleteMany({}), copy.raw.deleteMany({})]);
    await Model.importTree(nodes);
    const { out } = await source(`print --format ${format}`);
    expect(out).not.toMatch(/[^\P{Cc}\n]/u);
    expect(await copy(`import ${fileOf(out)}`)).toMatchObject({ status: 0 });
    expect(plain(checkTree(await copy.docs()))).toEqual(nodes);
  });
  const onlyRoots = [{ code: 'a', name: 'b', 'Parent ID': 'c', children: [] }];
  await fc.assert(property, { ...runs(15), examples: [[onlyRoots]] });
});

const SAMPLES = [
  'Title\nid;parent;name;x\n1;;"a;b";\n2;1;c;d\n',
  '[{"id":1,"name":"a","x":{"$date":"2020-01-01"},"children":[{"id":{"$numberLong":"2"},"name":"b"}]}]',
  '{"id":1,"parent":null,"name":"a"}\n{"id":2,"parent":1,"name":"b","path":[1]}\n',
  '# c\n1 - a\n2 - a > b\n',
].map((sample) => Buffer.from(sample));
const bytes = fc.uint8Array({ maxLength: 300, size: 'max' }).map((some) => Buffer.from(some));
const damaged = fc
  .tuple(fc.constantFrom(...SAMPLES), fc.nat(100), fc.nat(6), fc.oneof(text, fc.constantFrom('null', '[]', '{}', '')))
  .map(([sample, at, cut, put]) =>
    Buffer.concat([sample.subarray(0, at), Buffer.from(put), sample.subarray(at + cut)]),
  );

/** The refusal, if there is one. Anything else must be a tree. */
async function outcome(content, ending) {
  const path = fileOf(content, `tree${ending}`);
  try {
    const { nodes, lines } = await readTreeFile(path);
    expect(flat(nodes).map((node) => lines.get(node) > 0)).toEqual(Array.from(lines, () => true));
  } catch (error) {
    expect(error).toBeInstanceOf(BadInput);
    expect(error.message.replace(path, '')).toMatch(/^(, line \d+)?: \P{Cc}+$/u);
    return error;
  }
}

const endings = fc.constantFrom('', '.csv', '.json', '.txt');

test('random bytes give a clear error, packed or behind a byte-order mark too', async () => {
  const wrap = fc.constantFrom(
    (some) => some,
    gzipSync,
    ...['1f8b', 'efbbbf', 'fffe'].map((start) => (some) => Buffer.concat([Buffer.from(start, 'hex'), some])),
  );
  const property = fc.asyncProperty(bytes, wrap, endings, async (some, wrapped, ending) => {
    const error = await outcome(wrapped(some), ending);
    // A few bytes can be a name by chance.
    if (some.length >= 64) expect(error).toBeDefined();
  });
  await fc.assert(property, runs(300));
});

test('a damaged file gives a tree or a clear error', async () => {
  await fc.assert(
    fc.asyncProperty(damaged, endings, async (content, ending) => void (await outcome(content, ending))),
    runs(500),
  );
});
