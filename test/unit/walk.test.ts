import { expect, test } from 'vitest';
import * as exported from '../../src/index.js';
import { formatTree, walkTree } from '../../src/index.js';
import { parse } from '../support/checker.js';

const tree = parse('R(a(x,y),b(z)),S');

test('only what the contract names is exported', () => {
  expect(Object.keys(exported).sort().join(' ')).toBe(
    'TreeError ancestorKeyChain ancestorTreeKeys applyMoves default formatTree nestPaths positionFromNvDv treePlugin walkTree withTree',
  );
  expect(exported.default).toBe(exported.treePlugin);
});

test('walkTree yields each node with its depth, ancestors and outline', () => {
  const stops = [...walkTree(tree)].map(
    ({ node, depth, ancestors, outline }) =>
      `${outline} ${depth} ${[...ancestors, node].map(({ name }) => name).join('/')}`,
  );
  expect(stops).toEqual([
    '1 0 R',
    '1.1 1 R/a',
    '1.1.1 2 R/a/x',
    '1.1.2 2 R/a/y',
    '1.2 1 R/b',
    '1.2.1 2 R/b/z',
    '2 0 S',
  ]);
  expect([...walkTree(tree[0])]).toHaveLength(6);
  expect([...walkTree(null)]).toEqual([]);
  expect([...walkTree({ items: [{}] }, { childrenField: 'items' })]).toHaveLength(2);
});

test('formatTree draws text', () => {
  expect(formatTree(tree)).toBe('R\n├── a\n│   ├── x\n│   └── y\n└── b\n    └── z\nS');
  expect(formatTree({ title: 'two\nlines' }, { label: 'title' })).toBe('two lines');
  expect(formatTree([])).toBe('');
});

test('labels stay text in Mermaid', () => {
  const nested = { name: 'end"] --> <b>#35;', children: [{ name: '`é`\n%%' }, { name: '' }] };
  expect(formatTree(nested, { format: 'mermaid' }).split('\n')).toEqual([
    'flowchart TD',
    '  n1["end#34;#93; #45;#45;#62; #60;b#62;#35;35#59;"]',
    '  n1 --> n2["#96;é#96;#10;#37;#37;"]',
    '  n1 --> n3[" "]',
  ]);
});

test.each(['TB', 'TD', 'BT', 'LR', 'RL'])('"direction %s" in a label sets no direction in Mermaid', (way) => {
  const drawn = formatTree({ name: `Art direction  ${way}D, direction two` }, { format: 'mermaid' });
  expect(drawn).toBe(`flowchart TD\n  n1["Art direction#32; ${way}D, direction two"]`);
});

test('bad input is refused', () => {
  const loop = { children: [] };
  loop.children.push(loop);
  expect(() => formatTree(loop)).toThrow(expect.objectContaining({ code: 'TREE_CYCLE' }));
  for (const call of [
    () => formatTree(tree, { format: 'dot' }),
    () => formatTree(Promise.resolve(tree)),
    () => walkTree(tree, { depth: 1 }),
  ]) {
    expect(call).toThrow(expect.objectContaining({ code: 'TREE_INVALID_OPTION' }));
  }
});
