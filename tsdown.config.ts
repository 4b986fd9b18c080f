import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { defineConfig, type Rolldown, type UserConfig } from 'tsdown';

const PACKAGE_FOLDER = /^(?!\0).*node_modules[\\/](@[^\\/]+[\\/])?[^\\/]+/;

function noticeOf(folder: string): string {
  const { name, version, license } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));
  const files = readdirSync(folder).filter((file) => /^(licen[cs]e|notice)/i.test(file));
  if (files.length === 0) throw new Error(`${name} is bundled, but has no licence file.`);
  const texts = files.map((file) => readFileSync(join(folder, file), 'utf8').trim());
  return [`${name} ${version} (${license})`, ...texts].join('\n\n');
}

const licenceNotices: Rolldown.Plugin = {
  name: 'licence-notices',
  generateBundle(_, bundle) {
    const modules = Object.values(bundle).flatMap((file) => (file.type === 'chunk' ? file.moduleIds : []));
    const notices = [...new Set(modules.flatMap((id) => PACKAGE_FOLDER.exec(id)?.[0] ?? []))].sort().map(noticeOf);
    const source = `${['cli.mjs contains these packages.', ...notices].join('\n\n----\n\n')}\n`;
    this.emitFile({ type: 'asset', fileName: 'cli.licenses.txt', source });
  },
};

/** The command line loads the built plugin beside it, so that the package holds no copy more. */
const builtPlugin: Rolldown.Plugin = {
  name: 'built-plugin',
  resolveId: (id, importer = '') =>
    resolve(dirname(importer), id) === resolve(import.meta.dirname, 'src/index.js')
      ? { id: './index.mjs', external: true }
      : null,
};

/** Each is built alone, so that neither loads a chunk of the other. */
const library = (entry: string): UserConfig => ({
  entry,
  format: ['esm', 'cjs'],
  dts: true,
  outputOptions: { exports: 'named' },
  checks: { legacyCjs: false },
});

export default defineConfig([
  library('src/index.ts'),
  library('src/browser.ts'),
  {
    entry: { cli: 'src/cli/main.ts' },
    dts: false,
    // Its libraries are development dependencies, and are bundled, so that those who only use the plugin install none.
    deps: { onlyBundle: false },
    // The main file of jsonc-parser loads its parts in a way that no bundler can follow.
    inputOptions: { resolve: { mainFields: ['module', 'main'] } },
    outputOptions: { banner: '/*! The licences of the packages in this file are in cli.licenses.txt. */' },
    plugins: [builtPlugin, licenceNotices],
  },
]);
