import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';

const TOP_DOWN = [
  'index',
  'plugin',
  'types',
  'api',
  'seam',
  'model',
  'changes',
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

test('the only package that is loaded at run time is fraction.js', () => {
  const loaded = imports.filter(({ from, typeOnly }) => !typeOnly && !/^(\.|node:)/.test(from));
  expect([...new Set(loaded.map(({ from }) => from))]).toEqual(['fraction.js']);
});
