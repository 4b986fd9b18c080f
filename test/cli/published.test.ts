/** Published files, as their publishers saved them. They are in the folder `files` beside TREE_DATA_DIR. */
import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { describe, expect, test } from 'vitest';
import { readTreeFile } from '../../src/cli/files/index.js';
import { flat } from '../support/checker.js';

const folder = process.env.TREE_DATA_DIR && resolve(process.env.TREE_DATA_DIR, '../files');

/** The number of nodes and of roots, and each node's name and parent by its code, or else by its path. */
async function read(file, flags) {
  const { nodes } = await readTreeFile(resolve(folder, file), flags);
  const places = new Map();
  const visit = (node, parent) => {
    const key = node.code ?? `${parent ? `${parent} > ` : ''}${node.name}`;
    places.set(key, { name: node.name, parent });
    for (const child of node.children) visit(child, key);
  };
  for (const root of nodes) visit(root, null);
  return { sizes: [flat(nodes).length, nodes.length], places };
}

describe.runIf(folder && existsSync(folder))('the published files', () => {
  test("IAB's first taxonomy, by its codes or by its tiers", async () => {
    const file = 'Content-Taxonomy-1.0.tsv.gz';
    const byCodes = await read(file, { codes: true, separator: '-', name: 'IAB Category' });
    expect([byCodes.sizes, byCodes.places.get('IAB2-10').parent]).toEqual([[392, 26], 'IAB2']);
    expect(byCodes.places.get('IAB1-1').name).toBe('Books & Literature');
    expect(await read(file, { levelNumber: 'Tier', name: 'IAB Category' })).toEqual(byCodes);
  });

  test("IAB's releases 2.2 and 3.1 differ as published", async () => {
    const [old, next] = await Promise.all(
      ['2.2', '3.1'].map(async (release) => (await read(`Content-Taxonomy-${release}.tsv.gz`)).places),
    );
    const shared = [...next.keys()].filter((code) => old.has(code));
    const changed = (field) => shared.filter((code) => old.get(code)[field] !== next.get(code)[field]).length;
    expect([next.size - shared.length, old.size - shared.length, changed('parent'), changed('name')]).toEqual([
      20, 512, 38, 28,
    ]);
  });

  test("IAB's products, two of which are their own parents", async () => {
    const { sizes, places } = await read('Ad-Product-Taxonomy-2.0.tsv.gz');
    expect([sizes[0], places.get('1000').parent, places.get('1037').parent]).toEqual([583, null, null]);
  });

  test('COFOG', async () =>
    expect((await read('cofog.csv.gz', { codes: true, name: 'Description' })).sizes).toEqual([188, 10]));

  test('NAICS', async () => {
    const { sizes, places } = await read('naics-2022.xlsx', { codes: true, name: '2022 NAICS US Title' });
    expect([sizes, places.get('321').parent, places.get('111110').parent]).toEqual([[2125, 20], '31-33', '11111']);
  });

  test('ISO 3166', async () => {
    const levels = ['region', 'sub-region', 'intermediate-region', 'name'];
    await expect(read('iso-3166.csv.gz', { levels })).rejects.toThrow('--empty-levels');
    await expect(read('iso-3166.csv.gz', { levels: levels.toSpliced(2, 1) })).rejects.toThrow('--empty-levels');
    const { sizes, places } = await read('iso-3166.csv.gz', { levels, emptyLevels: 'skip' });
    expect([sizes, places.has('Antarctica'), places.has('Europe > Northern Europe > Åland Islands')]).toEqual([
      [278, 7],
      true,
      true,
    ]);
  });
});
