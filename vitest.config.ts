import { defineConfig } from 'vitest/config';

const NEWEST = { 'mongoose 9': 'mongoose', 'mongoose 8': 'mongoose8' };
const OLDEST = { 'oldest mongoose 9': 'mongoose9-oldest', 'oldest mongoose 8': 'mongoose8-oldest' };

export default defineConfig(({ mode }) => {
  const timeout = mode === 'stress' ? 900_000 : 300_000;
  const project = (name: string, include: string, env = {}) => ({
    test: {
      name,
      include: [include],
      env: { ...env, TREE_STRESS: mode === 'stress' ? '1' : '' },
      testTimeout: timeout,
      hookTimeout: timeout,
      isolate: false,
    },
  });
  const files = mode === 'stress' ? '{crashes,races,random,real-trees,sorting}' : '*';
  const onServers = Object.entries(mode === 'oldest' ? OLDEST : NEWEST).flatMap(([name, mongoose]) =>
    ['replica set', 'standalone'].map((topology) =>
      project(`${name}, ${topology}`, `test/database/${files}.test.ts`, {
        TREE_MONGOOSE: mongoose,
        TREE_TOPOLOGY: topology,
      }),
    ),
  );
  const projects = {
    package: [project('package', 'test/package/*.test.ts')],
    stress: onServers,
    oldest: onServers,
  }[mode] ?? [project('unit', 'test/unit/*.test.ts'), ...onServers];
  return { test: { projects, globalSetup: 'test/support/global-setup.ts', maxWorkers: 2 } };
});
