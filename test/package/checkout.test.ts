/** The manual's commands for a clone, each in a fresh copy that has nothing installed. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { blocksIn } from '../support/manual.js';
import { run, useProjects } from './projects.js';

vi.setConfig({ testTimeout: 600_000 });

const { copyOfCheckout } = useProjects();
const linesOf = (block) => block.replace(/ *#.*/g, '').trim().split('\n');
const [demo, start, tests, ...others] = linesOf(blocksIn('README.md', 'sh')[1]);
const env = { MONGODB_URI: '', NO_COLOR: '1' };

test('the demo serves its page at the address that it prints', async () => {
  const child = spawn(demo, { cwd: await copyOfCheckout(), shell: true, detached: true });
  const ended = once(child, 'close');
  onTestFinished(async () => {
    // As Ctrl-C does, to npm and all that it has started.
    if (child.exitCode === null) process.kill(-child.pid, 'SIGINT');
    await ended;
  });
  let output = '';
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (output += text));
  const address = /http:\/\/127\.0\.0\.1:\d+\//;
  await vi.waitUntil(() => address.test(output) || child.exitCode !== null, { timeout: 500_000 });
  expect(output).toMatch(address);

  const [url] = output.match(address);
  const [, script] = (await (await fetch(url)).text()).match(/<script[^>]* src="(.*?)"/);
  expect(await (await fetch(new URL(script, url))).text()).toContain('treeitem');
});

test('the tour runs', async () => {
  expect(await run(await copyOfCheckout(), ['bash', '-c', start], env)).toContain('Fiction  7/4  (was 5/3)');
});

test('the tests run, here those of one file', async () => {
  const printed = await run(await copyOfCheckout(), ['bash', '-c', `${tests} -- database/core`], env);
  expect([printed.match(/Test Files +(.*)/)[1], others]).toEqual(['4 passed (4)', []]);
});

// In full they take most of an hour, so each keeps its other flags and measures one small tree.
test('the benchmark commands rewrite the figures', async () => {
  const copy = await copyOfCheckout();
  const page = () => readFileSync(join(copy, 'docs/performance.md'), 'utf8');
  for (const command of linesOf(blocksIn('docs/performance.md', 'sh').join(''))) {
    const before = page();
    const small = command.replace('path/to/trees', 'docs').replace(/--only=\w+/g, '--only=replica,wide');
    await run(copy, ['bash', '-c', small], env);
    expect(page()).not.toBe(before);
    expect(page()).toMatch(/^\| Move the largest subtree \| mpath \| [\d.]+× as \w+ \|/m);
  }
});
