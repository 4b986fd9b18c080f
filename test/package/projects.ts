/** Empty projects outside the checkout, and the two ways in which the package gets into them. */
import { execFile } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { cpSync, existsSync, mkdirSync, mkdtempSync, readdirSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { promisify } from 'node:util';
import { afterAll, inject } from 'vitest';

export async function run(cwd, [command, ...args], env = {}) {
  const options = { cwd, env: { ...process.env, FORCE_COLOR: undefined, ...env }, maxBuffer: 2 ** 26 };
  const { stdout } = await promisify(execFile)(command, args, options).catch((error) => {
    throw new Error(`${error.message}\n${error.stdout}`);
  });
  return stdout;
}

export const MANUAL = ['README.md', ...readdirSync('docs').map((name) => `docs/${name}`)].filter((page) =>
  page.endsWith('.md'),
);

export const freshUri = () => inject('uris')['replica set'].replace('/?', `/${randomUUID()}?`);

export function useProjects() {
  const folder = mkdtempSync(join(tmpdir(), 'tree-package-'));
  afterAll(() => rmSync(folder, { recursive: true }));

  async function copyOfCheckout() {
    const copy = join(folder, randomUUID());
    const tracked = await run('.', ['git', 'ls-files', '--cached', '--others', '--exclude-standard']);
    for (const file of tracked.trim().split('\n').filter(existsSync)) cpSync(file, join(copy, file));
    return copy;
  }

  return {
    copyOfCheckout,

    /** Builds in a copy, as test files run side by side and a build begins by emptying dist/. */
    async pack() {
      const copy = await copyOfCheckout();
      symlinkSync(resolve('node_modules'), join(copy, 'node_modules'), 'junction');
      const printed = await run(copy, ['npm', 'pack', '--silent']);
      return join(copy, printed.trim().split('\n').at(-1));
    },

    async gitUrl() {
      const repository = await copyOfCheckout();
      for (const command of ['init', 'add .', '-c user.name=test -c user.email=test@example.com commit -m copy'])
        await run(repository, ['git', ...command.split(' ')]);
      return `git+${pathToFileURL(repository)}`;
    },

    async install(packages) {
      const project = join(folder, randomUUID());
      mkdirSync(project);
      writeFileSync(join(project, 'package.json'), '{ "type": "module" }');
      await run(project, ['npm', 'install', '--prefer-offline', '--no-audit', ...packages]);
      return project;
    },
  };
}
