import { execFile } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { MongoClient } from 'mongodb';
import { afterAll, expect, inject, test } from 'vitest';

const folder = mkdtempSync(join(tmpdir(), 'tree-tour-'));
afterAll(() => rmSync(folder, { recursive: true }));

function fileOf(content) {
  writeFileSync(join(folder, 'tree'), content);
  return join(folder, 'tree');
}

const LINES = ['ID;Parent ID;Name', 'b;a;Poésie', 'a;;Books', 'c;;Maps'];

const tour = (args, env) =>
  promisify(execFile)('node', ['--import', 'tsx', 'examples/tour/main.ts', ...args], {
    env: { ...process.env, MONGODB_URI: '', ...env },
  });

test('the tour shows the shift and the cascade', async () => {
  const { stdout } = await tour([]);
  expect(stdout).toContain('└── Fiction  7/4  (was 5/3)\n      └── Crime  16/9  (was 12/7)');
});

test('with MONGODB_URI the tour leaves nothing behind, after a bad file too', async () => {
  const MONGODB_URI = `${inject('uris').standalone}tour`;
  expect((await tour([fileOf(LINES.join('\n'))], { MONGODB_URI })).stdout).toContain('3 nodes, 2 roots, 2 levels');
  const cycle = fileOf([...LINES, 'd;e;x', 'e;d;y'].join('\n'));
  await expect(tour([cycle], { MONGODB_URI })).rejects.toMatchObject({
    code: 1,
    stderr: expect.stringContaining('line 5: the parents form a cycle'),
  });
  const client = await MongoClient.connect(MONGODB_URI);
  expect(
    await client
      .db()
      .collections()
      .finally(() => client.close()),
  ).toEqual([]);
});
