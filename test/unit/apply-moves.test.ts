import { ObjectId, UUID } from 'mongodb';
import { expect, test } from 'vitest';
import { applyMoves } from '../../src/browser.js';
import { parse, spell } from '../support/checker.js';

const frozen = ({ name, children }) => Object.freeze({ _id: name, children: Object.freeze(children.map(frozen)) });
const copyOf = (text) => Object.freeze(parse(text).map(frozen));
const drawn = ({ roots }) => spell(roots, ({ _id }) => _id);
const at = (parentId, afterId = null) => ({ parentId, afterId });
const SOMEWHERE = at('elsewhere');

test.each([
  ['a move', [{ id: 'x', from: at('a'), to: at('R', 'a') }], 'R(a,x,b),S'],
  ['a move to the top', [{ id: 'a', from: at('R'), to: at(null) }], 'a(x),R(b),S'],
  ['a delete', [{ id: 'a', from: at('R'), to: null }], 'R(b),S'],
  ['a delete of a node that the copy lacks', [{ id: 'q', from: SOMEWHERE, to: null }], 'R(a(x),b),S'],
  ['a move under a parent that the copy lacks', [{ id: 'a', from: at('R'), to: at('q', 'p') }], 'R(b),S'],
  ['an insert under such a parent', [{ id: 'n', from: null, to: SOMEWHERE }], 'R(a(x),b),S'],
  ['an insert of a node that the copy has already', [{ id: 'b', from: null, to: at('S') }], 'R(a(x)),S(b)'],
])('%s', (_, moves, expected) => {
  const result = applyMoves(copyOf('R(a(x),b),S'), moves);
  expect([drawn(result), result.added, result.isStale]).toEqual([expected, [], false]);
});

test.each([
  ['an entry without moves', null],
  ['a node that comes from outside', [{ id: 'q', from: SOMEWHERE, to: at('R') }]],
  ['a neighbour that is missing', [{ id: 'b', from: at('R', 'a'), to: at('S', 'q') }]],
  ['a neighbour under another parent', [{ id: 'b', from: at('R', 'a'), to: at('S', 'x') }]],
  [
    'a move under a descendant',
    [
      { id: 'b', from: at('R', 'a'), to: null },
      { id: 'R', from: at(null), to: at('x') },
    ],
  ],
])('%s makes the copy stale, and leaves it as it was', (_, moves) => {
  const { roots } = applyMoves(copyOf('R(a(x),b,c),S'), [{ id: 'c', from: at('R', 'b'), to: null }]);
  expect(applyMoves(roots, moves)).toEqual({ roots, added: [], isStale: true });
  expect(drawn(applyMoves(roots, [{ id: 'b', from: at('R', 'a'), to: at('S') }]))).toBe('R(a(x)),S(b)');
});

test('new nodes are listed as they stand in the result, and other branches are shared', () => {
  const before = copyOf('R(a(x),b),S');
  const { roots, added } = applyMoves(before, [
    { id: 'n', from: null, to: at('b') },
    { id: 'm', from: null, to: at('n') },
    { id: 'gone', from: null, to: at('m') },
    { id: 'gone', from: at('m'), to: null },
  ]);
  expect(added).toEqual([
    { _id: 'n', children: [added[1]] },
    { _id: 'm', children: [] },
  ]);
  expect(roots[0].children[1].children[0]).toBe(added[0]);
  expect([roots[1] === before[1], roots[0].children[0] === before[0].children[0]]).toEqual([true, true]);
});

test('a result can be used twice, and can have children loaded into it', () => {
  const { roots } = applyMoves(
    parse('R,S').map(({ name }) => ({ _id: name })),
    [{ id: 'a', from: null, to: at('R') }],
  );
  roots[1].children = [{ _id: 'q', children: [] }];
  const move = [{ id: 'q', from: at('S'), to: at('a') }];
  expect([drawn(applyMoves(roots, move)), drawn(applyMoves(roots, move)), drawn({ roots })]).toEqual([
    'R(a(q)),S',
    'R(a(q)),S',
    'R(a),S(q)',
  ]);
});

test.each([[() => new ObjectId()], [() => new UUID()], [Math.random]])(
  'ids may have been through JSON on either side',
  (newId) => {
    const [a, b, json] = [newId(), newId(), (value) => JSON.parse(JSON.stringify(value))];
    const [roots, moves] = [
      [
        { _id: a, items: [] },
        { _id: b, items: [] },
      ],
      [{ id: b, from: at(null, a), to: at(a) }],
    ];
    for (const [given, made] of [
      [json(roots), moves],
      [roots, json(moves)],
    ])
      expect(json(applyMoves(given, made, { childrenField: 'items' }).roots)).toEqual(
        json([{ _id: a, items: [roots[1]] }]),
      );
  },
);

test('given its own result, a move looks at no branch but its own', () => {
  let looks = 0;
  const leaf = (_id) => Object.defineProperty({ children: [] }, '_id', { enumerable: true, get: () => ++looks && _id });
  let roots = [
    { _id: 'R', children: Array.from({ length: 1000 }, (_, index) => leaf(`n${index}`)) },
    { _id: 'S', children: [] },
  ];
  ({ roots } = applyMoves(roots, [{ id: 'n1', from: at('R', 'n0'), to: at('S') }]));
  looks = 0;
  applyMoves(roots, [
    { id: 'n2', from: at('R', 'n0'), to: at('S', 'n1') },
    { id: 'new', from: null, to: at('S') },
  ]);
  expect(looks).toBe(0);
});

test.each([
  [{}, []],
  [[], undefined],
  [[{ name: 'no id' }], [{ id: 'a', from: null, to: at(null) }]],
])('bad input is refused', (roots, moves) => {
  expect(() => applyMoves(roots, moves)).toThrow(expect.objectContaining({ code: 'TREE_INVALID_OPTION' }));
});
