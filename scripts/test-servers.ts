/** `npm run test:servers [-- VERSION… [vitest options]]`: the database tests on other versions than the default. */
import { spawnSync } from 'node:child_process';

const isVersion = (word: string) => /^\d+\.\d+/.test(word);
const words = process.argv.slice(2);
const versions = words.some(isVersion) ? words.filter(isVersion) : ['6.0', '7.0', '8.3'];
const vitest = ['node_modules/vitest/vitest.mjs', 'run', '--mode', 'servers', ...words.filter((w) => !isVersion(w))];

const failed = versions.filter((version) => {
  const env = { ...process.env, MONGOMS_VERSION: version };
  const { status, signal } = spawnSync(process.execPath, vitest, { env, stdio: 'inherit' });
  if (signal || status === 130) process.exit(130);
  return status !== 0;
});
if (failed.length > 0) console.error(`The tests failed on MongoDB ${failed.join(' and ')}.`);
process.exitCode = failed.length > 0 ? 1 : 0;
