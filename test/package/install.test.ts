/** The package as users get it: installed into empty projects outside the checkout. */
import { execFile } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { cpSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { promisify } from 'node:util';
import { afterAll, beforeAll, expect, inject, test, vi } from 'vitest';

vi.setConfig({ testTimeout: 600_000 });

const folder = mkdtempSync(join(tmpdir(), 'tree-package-'));
let tarball;

async function run(cwd, [command, ...args], env = {}) {
  const options = { cwd, env: { ...process.env, FORCE_COLOR: undefined, ...env } };
  const { stdout } = await promisify(execFile)(command, args, options).catch((error) => {
    throw new Error(`${error.message}\n${error.stdout}`);
  });
  return stdout;
}

const codeIn = (page) =>
  [...readFileSync(page, 'utf8').matchAll(/```ts\n(.*?)```/gs)].map(([, code]) => code).join('\n');
const consumer = (name) => readFileSync(join('test/package/consumers', name), 'utf8');

/** Installs packages into a new project, compiles the programs, and holds each to the `// →` comments in it. */
async function tryOut(packages, programs) {
  const project = join(folder, randomUUID());
  mkdirSync(project);
  writeFileSync(join(project, 'package.json'), '{ "type": "module" }');
  await run(project, [
    'npm',
    'install',
    '--prefer-offline',
    '--no-audit',
    'typescript@5.9',
    '@types/node@20',
    ...packages,
  ]);
  for (const [name, code] of Object.entries(programs)) writeFileSync(join(project, name), code);
  const flags =
    '--strict --noUncheckedIndexedAccess --skipLibCheck --declaration --module nodenext --target es2022 --experimentalDecorators --emitDecoratorMetadata';
  await run(project, ['npx', 'tsc', ...flags.split(' '), ...Object.keys(programs)]);
  for (const [name, code] of Object.entries(programs)) {
    const expected = code.match(/(?<=\/\/ → ).*/g);
    if (!expected) continue;
    const MONGODB_URI = inject('uris')['replica set'].replace('/?', `/${randomUUID()}?`);
    const printed = await run(project, ['node', name.replace(/ts$/, 'js')], { MONGODB_URI });
    expect(printed.trimEnd().split('\n'), name).toEqual(expected);
  }
  return project;
}

beforeAll(async () => {
  await run('.', ['npm', 'run', 'build']);
  await run('.', ['npm', 'pack', '--ignore-scripts', '--pack-destination', folder]);
  tarball = join(folder, readdirSync(folder)[0]);
});

afterAll(() => rmSync(folder, { recursive: true }));

test('it holds only what users need, and publint and are-the-types-wrong accept it', async () => {
  const files = (await run('.', ['tar', '-tzf', tarball])).trim().replaceAll('package/', '').split('\n');
  expect(files.sort().join(' ')).toBe(
    'LICENSE README.md dist/index.cjs dist/index.d.cts dist/index.d.mts dist/index.mjs package.json',
  );
  expect(await run('.', ['npx', 'publint', '--strict', tarball])).not.toMatch(/Errors:|Warnings:/);
  expect(await run('.', ['npx', 'attw', tarball])).toContain('No problems found');
  expect(readFileSync('dist/index.d.mts', 'utf8').replace(/\/\*.*?\*\//gs, '')).not.toMatch(/\bany\b/);
});

test.each(['8', '9'])(
  'from npm pack, on Mongoose %s, the README, the recipes and the type tests work',
  async (major) => {
    const project = await tryOut([tarball, `mongoose@${major}`], {
      'readme.ts': codeIn('README.md'),
      'recipes.ts': codeIn('docs/recipes.md'),
      'api.ts': codeIn('docs/api.md'),
      'types.ts': consumer('types.ts'),
      'common.cts': consumer('common.cts'),
    });
    const installed = await run(project, ['npm', 'ls', '--all', '--parseable']);
    expect(installed.match(/[\\/](mongoose|mongodb)$/gm)).toHaveLength(2);
  },
);

test.each(['8', '9'])('from a git URL, on Mongoose %s, the README works', async (major) => {
  const repository = join(folder, `repository${major}`);
  const tracked = await run('.', ['git', 'ls-files', '--cached', '--others', '--exclude-standard']);
  for (const file of tracked.trim().split('\n')) cpSync(file, join(repository, file));
  for (const command of ['init', 'add .', '-c user.name=test -c user.email=test@example.com commit -m copy'])
    await run(repository, ['git', ...command.split(' ')]);
  await tryOut([`git+${pathToFileURL(repository)}`, `mongoose@${major}`], { 'readme.ts': codeIn('README.md') });
});

test('a NestJS model and a Typegoose model compile and run', async () => {
  const nest = ['@nestjs/mongoose@12', '@nestjs/common@11', '@nestjs/core@11', 'rxjs@7', 'reflect-metadata@0.2'];
  await tryOut([tarball, '@typegoose/typegoose@13.5.0', 'mongoose@9.9.5', ...nest], {
    'nest.ts': consumer('nest.ts'),
    'typegoose.ts': consumer('typegoose.ts'),
  });
});
