import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { spell } from '../support/checker.js';

/** Runs the demo from a folder that holds `tree.txt`, in a process group of its own. */
function run(...args) {
  const folder = mkdtempSync(join(tmpdir(), 'tree-demo-'));
  writeFileSync(join(folder, 'tree.txt'), 'Tools > Saws\nTools > Drills\nPaint\n');
  const env = { ...process.env, INIT_CWD: folder, TMPDIR: folder };
  const child = spawn(process.execPath, ['--import', 'tsx', 'examples/demo/main.ts', ...args], { env, detached: true });
  const demo = { child, folder, output: '', ended: once(child, 'close') };
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (demo.output += text));
  onTestFinished(async () => {
    child.kill();
    await demo.ended;
    rmSync(folder, { recursive: true, force: true });
  });
  return demo;
}

test('serves a file on loopback, and leaves no server after an interrupt', async () => {
  const demo = run('tree.txt');
  await expect.poll(() => demo.output, { timeout: 90_000 }).toMatch(/4 nodes at http:\/\/127\.0\.0\.1:\d+\//);
  const [url] = demo.output.match(/http:\S+/);
  const request = { method: 'POST', headers: { 'content-type': 'application/json' }, body: '{}' };
  expect(spell((await (await fetch(`${url}api/tree`, request)).json()).roots)).toBe('Tools(Saws,Drills),Paint');

  const databases = () => readdirSync(demo.folder).filter((name) => name.startsWith('tree-server-'));
  expect(databases()).toHaveLength(1);
  demo.child.kill('SIGINT');
  await demo.ended;
  expect(databases()).toEqual([]);
  // Signal 0 only asks whether the group still has a process.
  await expect.poll(() => isRunning(-demo.child.pid), { timeout: 20_000 }).toBe(false);
});

function isRunning(pid) {
  try {
    return process.kill(pid, 0);
  } catch {
    return false;
  }
}

test.each([
  [['missing.csv'], /missing\.csv/],
  [['tree.txt', 'tree.txt'], /^Usage/],
])('explains the wrong arguments %j in one line', async (args, message) => {
  const demo = run(...args);
  expect((await demo.ended)[0]).toBe(1);
  expect(demo.output).toMatch(message);
  expect(demo.output.trim().split('\n')).toHaveLength(1);
});
