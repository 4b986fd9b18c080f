import { defineConfig } from 'vitest/config';

const NEWEST = { 'mongoose 9': 'mongoose', 'mongoose 8': 'mongoose8' };
const OLDEST = { 'oldest mongoose 9': 'mongoose9-oldest', 'oldest mongoose 8': 'mongoose8-oldest' };
/** The tests that start many processes, outwait real time limits or load whole real trees. */
const SLOW = 'crashes,races,real-trees,stalls,waits';
const LONG = `${SLOW},batches,callbacks,damaged,faults,fences,history,history-recipes,random,refusals,repair,sweep,swept-reads,upgrades`;
/** The tests that lean most on Mongoose's own ways. */
const OF_MONGOOSE = 'as-mongoose,core,mongoose-internals,write-paths';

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
  const onServer = ([name, mongoose]: string[], topology: string, files = '*', exclude: string[] = []) =>
    project(
      `${name}, ${topology}`,
      `test/database/${files}.test.ts`,
      { TREE_MONGOOSE: mongoose, TREE_TOPOLOGY: topology },
      exclude,
    );
  const [nine = [], eight = []] = Object.entries(mode === 'oldest' ? OLDEST : NEWEST);
  // In `npm test`, most tests meet each Mongoose and each kind of server once. Under stress they meet every pair.
  const long = isStress ? [] : [`test/database/{${LONG}}.test.ts`];
  const files = isStress || mode === 'oldest' ? '*' : `{${OF_MONGOOSE}}`;
  const twoPairs = (some = '*', exclude: string[] = []) => [
    onServer(nine, 'replica set', some, exclude),
    onServer(eight, 'standalone', some, exclude),
  ];
  const allPairs = [
    ...twoPairs('*', mode === 'quick' ? [`test/database/{${SLOW}}.test.ts`] : []),
    onServer(nine, 'standalone', files, long),
    onServer(eight, 'replica set', files, long),
  ];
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
    slow: twoPairs(`{${SLOW}}`),
    servers: twoPairs(),
    sharded: [onServer(nine, 'sharded cluster'), reallySharded],
  }[mode] ?? [unit, commandLine, ...allPairs];
  const globalSetup = mode === 'unit' ? [] : ['test/support/global-setup.ts'];
  return { test: { projects, provide: { mode }, globalSetup, maxWorkers: 3 } };
});
