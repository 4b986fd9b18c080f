import { defineConfig } from 'vitest/config';

const NEWEST = { 'mongoose 9': 'mongoose', 'mongoose 8': 'mongoose8' };
const OLDEST = { 'oldest mongoose 9': 'mongoose9-oldest', 'oldest mongoose 8': 'mongoose8-oldest' };
const LONG = 'crashes,races,random,real-trees';

export default defineConfig(({ mode }) => {
  const isStress = mode === 'stress';
  const timeout = isStress ? 900_000 : 300_000;
  const project = (name: string, include: string, env = {}, exclude: string[] = []) => ({
    test: {
      name,
      include: [include],
      exclude,
      env: { ...env, TREE_STRESS: isStress ? '1' : '' },
      testTimeout: timeout,
      hookTimeout: timeout,
      isolate: false,
    },
  });
  const files = isStress ? `{${LONG},sorting}` : '*';
  const onServers = Object.entries(mode === 'oldest' ? OLDEST : NEWEST).flatMap(([name, mongoose], version) =>
    ['replica set', 'standalone'].map((topology, server) => {
      const env = { TREE_MONGOOSE: mongoose, TREE_TOPOLOGY: topology };
      // The long tests meet each version and each kind of server once, and only under stress every pair of them.
      const exclude = isStress || version === server ? [] : [`test/database/{${LONG}}.test.ts`];
      return project(`${name}, ${topology}`, `test/database/${files}.test.ts`, env, exclude);
    }),
  );
  const projects = {
    package: [project('package', 'test/package/*.test.ts')],
    stress: onServers,
    oldest: onServers,
  }[mode] ?? [project('unit', 'test/unit/*.test.ts'), ...onServers];
  return { test: { projects, globalSetup: 'test/support/global-setup.ts', maxWorkers: 3 } };
});
