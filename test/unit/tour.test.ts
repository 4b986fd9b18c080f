import { execFile } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { gzipSync } from 'node:zlib';
import { MongoClient } from 'mongodb';
import { afterAll, expect, inject, test } from 'vitest';
import { readTreeFile } from '../../scripts/tree-file.js';

const folder = mkdtempSync(join(tmpdir(), 'tree-tour-'));
afterAll(() => rmSync(folder, { recursive: true }));

function fileOf(content) {
  writeFileSync(join(folder, 'tree'), content);
  return join(folder, 'tree');
}

const ROWS = [
  { id: 'b', parent: 'a', name: 'Poésie' },
  { id: 'a', parent: null, name: 'Books' },
  { id: 'c', parent: null, name: 'Maps' },
];
const LINES = ROWS.map((row) => JSON.stringify(row));

test.each([
  ['gzip', gzipSync(LINES.join('\n'))],
  ['a BOM, CRLF and blank lines', `\ufeff${LINES.join('\r\n \r\n')}\r\n`],
  ['UTF-16', Buffer.from(`\ufeff${LINES.join('\n')}`, 'utf16le')],
])('a tree file may have %s', (_, content) => expect(readTreeFile(fileOf(content)).rows).toEqual(ROWS));

test.each([
  ['{"id": "d", ', 'not JSON'],
  ['{"parent": null, "name": "x"}', '"id" must be'],
  ['{"id": "d", "name": "x"}', '"parent" must be'],
  ['{"id": "d", "parent": null}', '"name" must be'],
  ['{"id": "a", "parent": null, "name": "x"}', 'the id "a" is already on line 2'],
  ['{"id": "d", "parent": "z", "name": "x"}', 'no row has'],
  [Buffer.from('{"id": "d", "parent": null, "name": "é"}', 'latin1'), 'not valid UTF-8'],
])('the row %s is refused with its line number', (row, reason) => {
  const content = Buffer.concat([Buffer.from(`${LINES.join('\n')}\n\n`), Buffer.from(row)]);
  expect(() => readTreeFile(fileOf(content))).toThrow(`line 5: ${reason}`);
});

const tour = (args, env) =>
  promisify(execFile)('node', ['--import', 'tsx', 'tour/main.ts', ...args], {
    env: { ...process.env, MONGODB_URI: '', ...env },
  });

test('the tour shows the shift and the cascade', async () => {
  const { stdout } = await tour([]);
  expect(stdout).toContain('└── Fiction  7/4  (was 5/3)\n      └── Crime  16/9  (was 12/7)');
});

test('with MONGODB_URI the tour leaves nothing behind, after a bad file too', async () => {
  const MONGODB_URI = `${inject('uris').standalone}tour`;
  expect((await tour([fileOf(LINES.join('\n'))], { MONGODB_URI })).stdout).toContain('3 nodes, 2 roots, 2 levels');
  const cycle = fileOf([...LINES, '{"id": "d", "parent": "d", "name": "x"}'].join('\n'));
  await expect(tour([cycle], { MONGODB_URI })).rejects.toMatchObject({
    code: 1,
    stderr: expect.stringContaining('line 4: Node d cannot go under d'),
  });
  const client = await MongoClient.connect(MONGODB_URI);
  expect(
    await client
      .db()
      .collections()
      .finally(() => client.close()),
  ).toEqual([]);
});
