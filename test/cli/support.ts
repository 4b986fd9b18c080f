/** Ways to call the command line: in this process, or bundled as a process of its own. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { Writable } from 'node:stream';
import { afterAll, expect, onTestFinished } from 'vitest';
import { run } from '../../src/cli/program.js';
import { checkTree, spell } from '../support/checker.js';

/** Returns a function that writes a file into a scratch folder. */
export function useFiles() {
  const folder = mkdtempSync(join(tmpdir(), 'tree-cli-'));
  afterAll(() => rmSync(folder, { recursive: true }));
  return (content, name = 'tree') => {
    writeFileSync(join(folder, name), content);
    return join(folder, name);
  };
}

function recorder(isTTY) {
  const stream = new Writable({
    write(chunk, _, done) {
      stream.text += chunk;
      done();
    },
  });
  return Object.assign(stream, { text: '', isTTY, columns: 80 });
}

/** `args` is a list, or a string to split at spaces. */
export async function call(args, { env = {}, isTTY = false } = {}) {
  const [stdout, stderr] = [recorder(isTTY), recorder(isTTY)];
  const status = await run(Array.isArray(args) ? args : args.split(' '), { stdout, stderr, env });
  return { status, out: stdout.text, err: stderr.text };
}

export const uriOf = (db) => db.uri.replace(/\/(\?|$)/, `/${db.dbName}$1`);

let count = 0;

/** Calls on one collection: a model's, or a new one. `raw` is the independent reader's view of it. */
export function commandLineOn(db, Model) {
  const name = Model?.collection.collectionName ?? `files${++count}`;
  const cli = (args, options) => call(`${args} --collection ${name}`, { env: { MONGODB_URI: uriOf(db) }, ...options });
  const raw = db.native.collection(name);
  return Object.assign(cli, { collection: name, raw, docs: (filter = {}) => raw.find(filter).sort('_id').toArray() });
}

export const shapeOf = async (cli, filter, parentField) => spell(checkTree(await cli.docs(filter), parentField));
export const counts = (...[inserted, modified, moved, deleted]) =>
  `${inserted} inserted, ${modified} modified, ${moved} moved, ${deleted} deleted.`;
export const refused = (status, text) => ({ status, out: '', err: expect.stringContaining(text) });

let bundled;

/** Builds the package once, and returns the path of its `bin`. */
export function bundle() {
  const outDir = resolve(`node_modules/.cache/cli/${process.env.VITEST_POOL_ID}`);
  bundled ??= import('tsdown').then(({ build }) => build({ outDir, format: 'esm', dts: false, logLevel: 'error' }));
  return bundled.then(() => join(outDir, 'cli.mjs'));
}

/** Starts a process, whose `done` gives what it printed and how it ended. */
export function start(db, [command, ...args], options = {}) {
  const child = spawn(command, args, { env: { ...process.env, MONGODB_URI: uriOf(db) }, ...options });
  onTestFinished(() => void child.kill('SIGKILL'));
  const printed = { out: '', err: '' };
  child.stdout?.setEncoding('utf8').on('data', (text) => {
    printed.out += text;
  });
  child.stderr?.setEncoding('utf8').on('data', (text) => {
    printed.err += text;
  });
  return { child, done: once(child, 'close').then(([status, signal]) => ({ status, signal, ...printed })) };
}
