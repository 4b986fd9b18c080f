import { runInNewContext } from 'node:vm';
import { build } from 'esbuild';
import { expect, test } from 'vitest';
import * as browser from '../../src/browser.js';
import * as everything from '../../src/index.js';

test('the browser entry point has every export but the plugin', () => {
  const { default: _, treePlugin, withTree, ...others } = everything;
  expect({ ...browser }).toEqual(others);
});

test('all of it bundles for a browser in under 30 KB, and runs with nothing of Node', async () => {
  const options = { bundle: true, minify: true, write: false, metafile: true, platform: 'browser', globalName: 'tree' };
  const { outputFiles, metafile } = await build({ ...options, entryPoints: ['src/browser.ts'] });
  expect(Object.keys(metafile.inputs).filter((file) => !/^src\/|\/fraction\.js\//.test(file))).toEqual([]);
  expect(outputFiles[0].contents.length).toBeLessThan(30_000);
  const program = `const nested = tree.nestPaths([['A', 'B']]);
    [[...tree.walkTree(nested)][1].outline, tree.formatTree(nested, { label: 'name' }), tree.positionFromNvDv(14, 5)].join()`;
  expect(runInNewContext(outputFiles[0].text + program)).toBe('1.1,A\n└── B,4');
});
