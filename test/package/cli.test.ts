/** The command line as users get it, through `npx`. */
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { MongoClient } from 'mongodb';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { asWorkbook } from '../cli/shapes.js';
import { checkTree, spell } from '../support/checker.js';
import { blocksIn } from '../support/manual.js';
import { freshUri, run, useProjects } from './projects.js';

vi.setConfig({ testTimeout: 600_000 });

const { pack, gitUrl, install } = useProjects();
const REAL_TREE = resolve(process.env.TREE_DATA_DIR ?? '', 'shopify-categories.jsonl.gz');

describe.each([
  ['npm pack', '8', pack],
  ['a git URL', '9', gitUrl],
])('installed from %s, on Mongoose %s', (_, major, source) => {
  let installing;
  const installed = () => {
    installing ??= source().then((spec) => install([spec, `mongoose@${major}`]));
    return installing;
  };

  test('the examples in docs/cli.md print what they say', async () => {
    const script = blocksIn('docs/cli.md', 'sh').join('\n');
    const env = { MONGODB_URI: freshUri(), npm_config_yes: 'false' };
    const printed = await run(await installed(), ['bash', '-e', '-c', script], env);
    expect(printed.trimEnd().split('\n')).toEqual(script.match(/(?<=# → ).*/g));
  });

  test('the commands in docs/migration.md look first, and then build the tree', async () => {
    const env = { MONGODB_URI: freshUri(), npm_config_yes: 'false' };
    const client = await MongoClient.connect(env.MONGODB_URI);
    onTestFinished(() => client.close());
    const categories = client.db().collection('categories');
    await categories.insertMany([
      { _id: 1, name: 'R', position: 1 },
      { _id: 2, name: 'Q', position: 0 },
      { _id: 3, name: 'b', position: 5, parentId: 1 },
      { _id: 4, name: 'a', position: 2, parentId: 1 },
    ]);
    const before = await categories.find().toArray();
    const [dryRun, rebuild, ...others] = blocksIn('docs/migration.md', 'sh').join('').trim().split('\n');

    await run(await installed(), ['bash', '-c', dryRun], env);
    expect(await categories.find().toArray()).toEqual(before);
    await run(await installed(), ['bash', '-c', rebuild], env);
    expect([spell(checkTree(await categories.find().toArray())), others]).toEqual(['Q,R(a,b)', []]);
  });

  test.runIf(existsSync(REAL_TREE))('each command works on a real tree', async () => {
    const project = await installed();
    const env = { MONGODB_URI: freshUri() };
    const cli = (...args) => run(project, ['npx', '--no', 'mongoose-rational-tree', ...args, '--collection', 'a'], env);
    const lines = gunzipSync(readFileSync(REAL_TREE)).toString().trim().split('\n');
    const names = lines.map((line) => JSON.parse(line).name);

    expect(await cli('import', REAL_TREE)).toBe(`${names.length} inserted, 0 modified, 0 moved, 0 deleted.\n`);
    expect((await cli('print')).replace(/^[│├└─ ]+/gm, '')).toBe(`${names.join('\n')}\n`);
    const exported = await cli('print', '--format', 'csv');
    writeFileSync(join(project, 'export.csv'), exported);
    expect(await cli('rebuild', '--order', '-name')).toMatch(/changed [1-9]/);
    expect(await cli('import', 'export.csv', '--missing', 'fail', '--update')).toMatch(
      /^0 inserted, 0 modified, 0 moved/,
    );
    expect(await cli('print', '--format', 'csv')).toBe(exported);
    expect(JSON.parse(await cli('verify', '--json'))).toEqual({ ok: true, checked: names.length, problems: [] });
  });

  test('it imports a workbook, and Japanese text', async () => {
    const project = await installed();
    const env = { MONGODB_URI: freshUri() };
    const cli = (...args) => run(project, ['npx', '--no', 'mongoose-rational-tree', ...args, '--collection', 'a'], env);
    const rows = [
      ['Code', 'Title'],
      [{ value: 1, format: '00' }, 'Books'],
      ['01.1', 'Poetry'],
    ];
    writeFileSync(join(project, 'tree.xlsx'), asWorkbook({ Notes: [['Read me']], Tree: rows }));
    await cli('import', 'tree.xlsx', '--sheet', 'Tree', '--codes');
    expect(await cli('print', '--format', 'csv')).toBe('code,parent,name\n01,,Books\n01.1,01,Poetry\n');
    writeFileSync(join(project, 'part.csv'), Buffer.from('01.1,\x8e\x8d', 'latin1'));
    await cli('import', 'part.csv', '--encoding', 'shift_jis', '--header', 'code,name', '--codes', '--update');
    expect(await cli('print')).toBe('Books\n└── 詩\n');
  });

  test("the help names every command, and the command line's libraries come bundled, with their licences", async () => {
    const project = await installed();
    const help = await run(project, ['npx', '--no', '--', 'mongoose-rational-tree', '--help']);
    for (const word of ['verify', 'rebuild', 'print', 'import', '--collection', 'MONGODB_URI'])
      expect(help).toContain(word);
    const built = (file) => readFileSync(join(project, 'node_modules/mongoose-rational-tree/dist', file), 'utf8');
    const bundled = new Set(
      built('cli.mjs').match(/(?<=^\/\/#region .*node_modules\/)(?!.*node_modules)(@[^/]+\/)?[^/]+/gm),
    );
    expect([...bundled]).toEqual(
      expect.arrayContaining(['commander', 'csv-parse', 'hucre', 'jsonc-parser', '@exodus/bytes']),
    );
    for (const name of bundled) {
      expect(existsSync(join(project, 'node_modules', name)), name).toBe(false);
      expect(built('cli.licenses.txt')).toMatch(new RegExp(`^${name} \\d.*\n\n[^]{0,200}(Copyright|Permission)`, 'm'));
    }
    const load =
      "require('mongoose-rational-tree'); import('mongoose-rational-tree').then(() => console.log('loaded'))";
    expect(await run(project, ['node', '--input-type=commonjs', '-e', load])).toBe('loaded\n');
  });
});
