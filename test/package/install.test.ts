/** The package as users get it: installed into empty projects outside the checkout. */
import { readFileSync, writeFileSync } from 'node:fs';
import { isBuiltin } from 'node:module';
import { join } from 'node:path';
import { beforeAll, expect, test, vi } from 'vitest';
import { blocksIn, programOf } from '../support/manual.js';
import { freshUri, MANUAL, run, useProjects } from './projects.js';

vi.setConfig({ testTimeout: 600_000 });

const { pack, gitUrl, install } = useProjects();
const { devDependencies } = JSON.parse(readFileSync('package.json', 'utf8'));
let tarball;

const consumer = (name) => readFileSync(join('test/package/consumers', name), 'utf8');

/** Each page of the manual that has code, as one program. */
const PAGES = MANUAL.filter((page) => programOf(page) !== '').map((page) => [
  page.replace(/^docs\/|\.md$/g, '').concat('.page.ts'),
  programOf(page),
]);

const FROM_A_SCHEMA = `import mongoose from 'mongoose';
  import { withTree } from 'mongoose-rational-tree';
  const schema = new mongoose.Schema({ name: String });
  declare function mpath(schema: mongoose.Schema, options: object): void;`;
const FROM_A_MODEL = `${FROM_A_SCHEMA}
  const Category = mongoose.model('Category', withTree(schema));
  const category = new Category();`;
const IN_MONGOSH = `import type { mongo } from 'mongoose';
  declare const db: {
    adminCommand: mongo.Admin['command'];
    getSiblingDB(name: string): { getCollection: mongo.Db['collection'] };
  };`;

/** These are only compiled here. The migration and sharding tests run them, on the data that they are for. */
const SNIPPETS = [
  ...blocksIn('docs/migration.md', 'js').map(
    (code) => (code.includes('const Category') ? FROM_A_SCHEMA : FROM_A_MODEL) + code,
  ),
  IN_MONGOSH + blocksIn('docs/scaling.md', 'js').join('\n'),
].map((code, index) => [`snippet${index}.ts`, code]);

function packagesIn(code) {
  const imported = [...code.matchAll(/(?:\bfrom |^import |\brequire\()'((?:@[\w.-]+\/)?\w[\w.:-]*)/gm)];
  const names = new Set(imported.map(([, name]) => name));
  return [...names].filter((name) => !isBuiltin(name) && name !== 'mongoose' && name !== 'mongoose-rational-tree');
}

const needsOnlyMongoose = ([, code]) => packagesIn(code).length === 0;

/** A package with its types, at the versions of this project's own tests. */
function asTested(name) {
  expect(devDependencies, 'A package that the manual imports').toHaveProperty([name]);
  return [name, `@types/${name}`]
    .filter((each) => each in devDependencies)
    .map((each) => `${each}@${devDependencies[each]}`);
}

/** Installs packages into a new project, compiles the programs, and holds each to the `// →` comments in it. */
async function tryOut(packages, programs) {
  const project = await install(['typescript@5.9', '@types/node@20', ...packages]);
  for (const [name, code] of Object.entries(programs)) writeFileSync(join(project, name), code);
  const flags =
    '--strict --noUncheckedIndexedAccess --skipLibCheck --declaration --module nodenext --target es2022 --experimentalDecorators --emitDecoratorMetadata';
  await run(project, ['npx', 'tsc', ...flags.split(' '), ...Object.keys(programs)]);
  for (const [name, code] of Object.entries(programs)) {
    const expected = code.match(/(?<=\/\/ → ).*/g);
    if (!expected) continue;
    const printed = await run(project, ['node', name.replace(/ts$/, 'js')], { MONGODB_URI: freshUri() });
    expect(printed.trimEnd().split('\n'), name).toEqual(expected);
  }
  return project;
}

beforeAll(async () => {
  tarball = await pack();
});

test('no block of the manual is left without a test', () => {
  const notInTypeScript = MANUAL.flatMap((page) =>
    [...readFileSync(page, 'utf8').matchAll(/```(\w*)\n.*?```/gs)]
      .filter(([, language]) => !['ts', 'text', 'mermaid'].includes(language))
      .map(([, language]) => `${page} ${language}`),
  );
  expect([...new Set(notInTypeScript)]).toEqual([
    'README.md sh', // below, and checkout.test.ts
    'docs/cli.md sh', // cli.test.ts
    'docs/migration.md sh', // cli.test.ts
    'docs/migration.md js', // database/migration.test.ts
    'docs/performance.md sh', // checkout.test.ts
    'docs/scaling.md js', // sharded/manual.test.ts
  ]);
  expect(blocksIn('README.md', 'sh')).toHaveLength(2);
  // A page that prints nothing would only be compiled.
  expect(PAGES.filter(([, code]) => !code.includes('// → '))).toEqual([]);
});

test('it holds only what users need, and publint and are-the-types-wrong accept it', async () => {
  const files = (await run('.', ['tar', '-tzf', tarball])).trim().replaceAll('package/', '').split('\n');
  expect(files.sort().join(' ')).toBe(
    'LICENSE README.md dist/browser.cjs dist/browser.d.cts dist/browser.d.mts dist/browser.mjs dist/cli.licenses.txt dist/cli.mjs dist/index.cjs dist/index.d.cts dist/index.d.mts dist/index.mjs package.json',
  );
  expect(await run('.', ['npx', 'publint', '--strict', tarball])).not.toMatch(/Errors:|Warnings:/);
  expect(await run('.', ['npx', 'attw', tarball])).toContain('No problems found');
  const types = await run('.', ['tar', '-xzOf', tarball, 'package/dist/index.d.mts']);
  expect(types.replace(/\/\*.*?\*\//gs, '')).not.toMatch(/\bany\b/);
});

test.each(['8', '9'])('from npm pack, on Mongoose %s, the manual and the type tests work', async (major) => {
  const project = await tryOut([tarball, `mongoose@${major}`], {
    ...Object.fromEntries([...PAGES.filter(needsOnlyMongoose), ...SNIPPETS]),
    'types.ts': consumer('types.ts'),
    'applications.ts': consumer('applications.ts'),
    'trash.ts': consumer('trash.ts'),
    'common.cts': consumer('common.cts'),
  });
  const installed = await run(project, ['npm', 'ls', '--all', '--parseable']);
  expect(installed.match(/[\\/](mongoose|mongodb)$/gm)).toHaveLength(2);
});

// Other plugins bring their own peer ranges, and some a Mongoose of their own, so they get a project apart.
for (const [name, code] of PAGES.filter((page) => !needsOnlyMongoose(page) && page[0] !== 'nestjs.page.ts')) {
  test(`${name} of the manual works with the packages that it imports`, async () => {
    const packages = ['mongoose', ...packagesIn(code)].flatMap(asTested);
    await tryOut([tarball, ...packages], { [name]: code });
  });
}

test.each(['8', '9'])('from a git URL, on Mongoose %s, the README works', async (major) => {
  const [, line] = blocksIn('README.md', 'sh')[0].match(/^npm install (.*)/m);
  const packages = line.replace('mongoose ', `mongoose@${major} `).replace(/git\+file:\S+/, await gitUrl());
  await tryOut(packages.split(' '), { 'readme.ts': programOf('README.md') });
});

test('a NestJS model and a Typegoose model compile and run', async () => {
  const nest = ['@nestjs/mongoose@12', '@nestjs/common@11', '@nestjs/core@11', 'rxjs@7', 'reflect-metadata@0.2'];
  await tryOut([tarball, '@typegoose/typegoose@13.5.0', 'mongoose@9.9.5', ...nest], {
    'nest.ts': consumer('nest.ts'),
    'nestjs.page.ts': programOf('docs/nestjs.md'),
    'typegoose.ts': consumer('typegoose.ts'),
  });
});
