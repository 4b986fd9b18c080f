import { defineConfig } from 'vitest/config';

const NEWEST = { 'mongoose 9': 'mongoose', 'mongoose 8': 'mongoose8' };
const OLDEST = { 'oldest mongoose 9': 'mongoose9-oldest', 'oldest mongoose 8': 'mongoose8-oldest' };
const LONG =
  'batches,callbacks,crashes,damaged,faults,fences,history,history-recipes,races,random,real-trees,refusals,repair,stalls,sweep,upgrades,waits';

export default defineConfig(({ mode }) => {
  const isStress = mode === 'stress' || process.env.TREE_STRESS === '1';
  const timeout = isStress ? 900_000 : 120_000;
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
  const files = mode === 'stress' ? `{${LONG},sorting,soak,drags,read-costs,random-reads}` : '*';
  const onServer = ([name, mongoose]: string[], topology: string, exclude: string[] = []) =>
    project(
      `${name}, ${topology}`,
      `test/database/${files}.test.ts`,
      { TREE_MONGOOSE: mongoose, TREE_TOPOLOGY: topology },
      exclude,
    );
  const [nine = [], eight = []] = Object.entries(mode === 'oldest' ? OLDEST : NEWEST);
  // The long tests meet each Mongoose and each kind of server once, and only under stress every pair of them.
  const long = isStress ? [] : [`test/database/{${LONG}}.test.ts`];
  const twoPairs = [onServer(nine, 'replica set'), onServer(eight, 'standalone')];
  const allPairs = [...twoPairs, onServer(nine, 'standalone', long), onServer(eight, 'replica set', long)];
  const commandLine = project('cli', 'test/cli/*.test.ts', { TREE_MONGOOSE: nine[1], TREE_TOPOLOGY: 'replica set' });
  const reallySharded = project('sharded collections', 'test/sharded/*.test.ts', {
    TREE_MONGOOSE: nine[1],
    TREE_TOPOLOGY: 'sharded cluster',
  });
  const unit = project('unit', 'test/unit/*.test.ts');
  const projects = {
    unit: [unit],
    package: [project('package', 'test/package/*.test.ts')],
    browser: [project('browser', 'test/browser/*.test.ts')],
    stress: [...allPairs, commandLine],
    oldest: allPairs,
    servers: twoPairs,
    sharded: [onServer(nine, 'sharded cluster'), reallySharded],
  }[mode] ?? [unit, commandLine, ...allPairs];
  const globalSetup = mode === 'unit' ? [] : ['test/support/global-setup.ts'];
  return { test: { projects, provide: { mode }, globalSetup, maxWorkers: 3 } };
});
