import { defineConfig } from 'tsdown';

const PLUGIN_SOURCE = /^(\.\.\/)+index\.js$/;

export default defineConfig([
  {
    entry: 'src/index.ts',
    format: ['esm', 'cjs'],
    dts: true,
    outputOptions: { exports: 'named' },
    checks: { legacyCjs: false },
  },
  {
    entry: { cli: 'src/cli/main.ts' },
    dts: false,
    // The command line loads the built plugin beside it, so that the package holds no copy more.
    plugins: [
      {
        name: 'built-plugin',
        resolveId: (id) => (PLUGIN_SOURCE.test(id) ? { id: './index.mjs', external: true } : null),
      },
    ],
  },
]);
