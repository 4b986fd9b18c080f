/** The search for a server, among shell scripts that print a version as MongoDB's programs do. */
import { mkdirSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { afterEach, beforeEach, describe, expect, test, vi } from 'vitest';
import { findBinaries } from '../../scripts/binaries.js';

let folder;

function script(path, code) {
  mkdirSync(dirname(join(folder, path)), { recursive: true });
  writeFileSync(join(folder, path), `#!/bin/sh\nPATH=/usr/bin:/bin\n${code}\n`, { mode: 0o755 });
  return join(folder, path);
}

const server = (path, version) => script(path, `echo db version v${version}`);
/** A package manager that copies a ready installation to the folder after `-p`, and ends with this status. */
const manager = (status) => script('bin/conda', `cp -r ${folder}/package "$5"; exit ${status}`);
const versionFound = async (options) => (await findBinaries(options)).version;

describe.skipIf(process.platform === 'win32')('findBinaries', () => {
  beforeEach(() => {
    mkdirSync('node_modules/.cache', { recursive: true });
    folder = mkdtempSync(join(process.cwd(), 'node_modules/.cache/binaries-'));
    const env = { PATH: `${folder}/bin`, XDG_CACHE_HOME: folder, MONGOMS_SYSTEM_BINARY: '', MONGOMS_VERSION: '' };
    for (const [name, value] of Object.entries(env)) vi.stubEnv(name, value);
    vi.spyOn(console, 'error').mockImplementation(() => {});
    for (const name of ['mongod', 'mongos']) server(`package/bin/${name}`, '8.0.23');
  });

  afterEach(() => {
    vi.unstubAllEnvs();
    vi.restoreAllMocks();
    rmSync(folder, { recursive: true });
  });

  test('takes the named binary, then PATH, then the cache, and fetches last', async () => {
    manager(0);
    expect(await versionFound()).toBe('8.0.23');
    manager(1);
    expect(await versionFound()).toBe('8.0.23');
    server('bin/mongod', '7.0.1');
    expect(await versionFound()).toBe('7.0.1');
    vi.stubEnv('MONGOMS_SYSTEM_BINARY', server('own/mongod', '6.0.1'));
    expect(await versionFound()).toBe('6.0.1');
  });

  test('never takes another version than the one asked for', async () => {
    vi.stubEnv('MONGOMS_SYSTEM_BINARY', server('own/mongod', '8.3.1'));
    for (const name of ['mongod', 'mongos']) server(`bin/${name}`, '7.0.1');
    manager(0);
    vi.stubEnv('MONGOMS_VERSION', '8.0');
    expect(await versionFound()).toBe('8.0.23');
    vi.stubEnv('MONGOMS_VERSION', '8.0.2');
    await expect(findBinaries({ needsRouter: true })).rejects.toThrow('no MongoDB 8.0.2 ');
  });

  test('does not take an install that was cut short, and clears it away', async () => {
    for (const name of ['mongod', 'mongos'])
      server(`mongoose-rational-tree/8.0.23-99999999/files/bin/${name}`, '8.0.23');
    manager(1);
    await expect(findBinaries({ needsRouter: true })).rejects.toThrow('Install micromamba');
    expect(readdirSync(join(folder, 'mongoose-rational-tree'))).toEqual([]);
  });

  test('says how to get a mongos', async () => {
    server('bin/mongod', '8.0.1');
    await expect(findBinaries({ needsRouter: true })).rejects.toThrow('put mongod and mongos on PATH');
  });
});
