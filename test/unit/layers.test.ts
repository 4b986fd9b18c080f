import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';

const TOP_DOWN = [
  'cli',
  'files',
  'index',
  'browser',
  'plugin',
  'types',
  'helpers',
  'api',
  'reads',
  'seam',
  'model',
  'changes',
  'history',
  'lease',
  'repair',
  'write',
  'plan',
  'lock',
  'store',
  'keys',
  'errors',
];
const levelOf = (file) => TOP_DOWN.indexOf(file.split(/[\\/.]/)[0]);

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

test('no file in plan/ imports itself by way of others, even for a type', () => {
  const targetsOf = (from) =>
    imports.flatMap((each) =>
      each.file === from && each.from.startsWith('./') ? join('plan', each.from.replace(/js$/, 'ts')) : [],
    );
  const circles = (path) =>
    targetsOf(path.at(-1)).flatMap((next) => (path.includes(next) ? `${[...path, next]}` : circles([...path, next])));
  expect(targetsOf(join('plan', 'plan.ts')).length).toBeGreaterThan(5);
  expect(circles([join('plan', 'plan.ts')])).toEqual([]);
});

const isCommandLine = (file) => ['cli', 'files'].includes(TOP_DOWN[levelOf(file)]);

function packagesLoadedBy(isWanted) {
  const loaded = imports.filter(({ file, from, typeOnly }) => isWanted(file) && !typeOnly && !/^(\.|node:)/.test(from));
  return [...new Set(loaded.map(({ from }) => from.split('/')[0]))];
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
