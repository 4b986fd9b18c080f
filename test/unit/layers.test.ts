import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join, sep } from 'node:path';
import { expect, test } from 'vitest';

/** A file belongs to the longest of these that its path starts with. */
const TOP_DOWN = [
  ...[
    'cli',
    'cli/files',
    'index',
    'browser',
    'plugin',
    'nested',
    'api',
    'api/reads',
    'mongoose/seam',
    'mongoose',
    'types',
  ],
  ...['changes', 'history', 'lease', 'repair', 'write', 'plan', 'lock', 'store'].map((folder) => `engine/${folder}`),
  ...['keys', 'errors'],
];
const levelOf = (file) =>
  TOP_DOWN.indexOf(
    TOP_DOWN.filter((start) => file.replaceAll(sep, '/').startsWith(start))
      .sort()
      .at(-1),
  );

const imports = readdirSync('src', { recursive: true })
  .filter((file) => file.endsWith('.ts'))
  .flatMap((file) => {
    const statements = readFileSync(join('src', file), 'utf8').matchAll(
      /^(?:import|export) (type )?[^;]*? from '(.+)';$/gm,
    );
    return [...statements].map(([, typeOnly, from]) => ({ file, from, typeOnly }));
  });

test('imports point only downwards', () => {
  const local = imports.filter(({ from }) => from.startsWith('.'));
  expect(local.length).toBeGreaterThan(100);
  expect(
    local.filter(({ file, from }) => levelOf(file) < 0 || levelOf(join(dirname(file), from)) < levelOf(file)),
  ).toEqual([]);
});

test('no file imports itself by way of others, even for a type', () => {
  const targetOf = ({ file, from }) => join(dirname(file), from.replace(/js$/, 'ts'));
  // Taking away the imports of files that import nothing leaves only those that lead into a circle.
  let [left, before] = [imports.filter(({ from }) => from.startsWith('.')), 0];
  while (left.length !== before) {
    const importers = new Set(left.map(({ file }) => file));
    [before, left] = [left.length, left.filter((each) => importers.has(targetOf(each)))];
  }
  expect(left).toEqual([]);
});

test('the engine knows the driver, but nothing of Mongoose', () => {
  const files = readdirSync('src/engine', { recursive: true }).filter((file) => file.endsWith('.ts'));
  const taken = files.flatMap(
    (file) => readFileSync(join('src/engine', file), 'utf8').match(/.* from 'mongoose';/g) ?? [],
  );
  expect(new Set(taken)).toEqual(new Set(["import type { mongo } from 'mongoose';"]));
});

const isCommandLine = (file) => file.startsWith('cli');

function packagesLoadedBy(isWanted) {
  const loaded = imports.filter(({ file, from, typeOnly }) => isWanted(file) && !typeOnly && !/^(\.|node:)/.test(from));
  return [...new Set(loaded.map(({ from }) => from.match(/^(@[^/]+\/)?[^/]+/)[0]))];
}

test('the only package that the plugin loads at run time is fraction.js', () => {
  expect(packagesLoadedBy((file) => !isCommandLine(file))).toEqual(['fraction.js']);
});

test('the command line uses only the public interface, and packages that the build can bundle', () => {
  const targets = imports
    .filter(({ file, from }) => isCommandLine(file) && from.startsWith('.'))
    .map(({ file, from }) => join(dirname(file), from));
  expect(targets.filter((target) => !isCommandLine(target) && target !== 'index.js')).toEqual([]);
  const { dependencies, devDependencies } = JSON.parse(readFileSync('package.json', 'utf8'));
  expect(Object.keys(dependencies)).toEqual(['fraction.js']);
  expect(Object.keys(devDependencies)).toEqual(expect.arrayContaining(packagesLoadedBy(isCommandLine)));
});
