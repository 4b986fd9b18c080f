import { expect, test } from 'vitest';
import { flat, spell } from '../support/checker.js';
import { plant, START, stored, storedRoots, useDemo } from './demo.js';

const demo = useDemo();
const GONE = 'f'.repeat(24);

async function send(method, path, body, type = 'application/json') {
  const text = typeof body === 'string' ? body : JSON.stringify(body);
  const response = await fetch(`${demo.url}api${path}`, { method, headers: { 'content-type': type }, body: text });
  return { status: response.status, body: response.status === 204 ? undefined : await response.json() };
}

const idsByName = async () => Object.fromEntries(flat(await storedRoots()).map(({ name, id }) => [name, id]));

test('a wrong request is refused with a reason, and changes nothing', async () => {
  const { A, B, x } = await idsByName();
  const requests = [
    [400, 'POST', '/nodes', { name: ' ', parent: null }],
    [400, 'POST', '/nodes', { name: 'n'.repeat(201), parent: null }],
    [400, 'POST', '/nodes', { name: 'n' }],
    [400, 'POST', '/nodes', { name: 'n', parent: null, treeInfo: {} }],
    [400, 'POST', '/nodes', '{"name":'],
    [400, 'POST', '/nodes', { name: 'n', parent: null }, 'text/plain'],
    [409, 'POST', '/nodes', { name: 'n', parent: GONE }],
    [400, 'PATCH', `/nodes/${A}`, { name: 'n', parentId: B }],
    [400, 'PATCH', '/nodes/1', { name: 'n' }],
    [404, 'PATCH', `/nodes/${GONE}`, { name: 'n' }],
    [400, 'POST', '/count-below', { ids: 'all' }],
    [400, 'POST', '/move', { ids: [], target: { parent: null } }],
    [400, 'POST', '/move', { ids: [x], target: { parent: null, before: A, after: B } }],
    [400, 'POST', '/move', { ids: [x], target: { before: A } }],
    [409, 'POST', '/move', { ids: [x], target: { parent: B, before: A } }],
    [400, 'POST', '/move', { ids: [x], target: { parent: A, index: 0 } }],
    [409, 'POST', '/move', { ids: [B, A], target: { parent: x } }],
    [409, 'POST', '/move', { ids: [B, GONE], target: { parent: A } }],
    [400, 'POST', '/delete', { ids: [{ $ne: null }], onDelete: 'cascade' }],
    [400, 'POST', '/delete', { ids: [A] }],
    [409, 'POST', '/delete', { ids: [A], onDelete: 'restrict' }],
    [400, 'POST', '/undo', { seq: { $gt: 0 } }],
    [409, 'POST', '/undo', { seq: 10 ** 15 }],
    [400, 'POST', '/tree', { open: 'all' }],
    [413, 'POST', '/tree', { open: Array(50_000).fill(A) }],
    [400, 'GET', '/search'],
    [400, 'GET', '/search?text=%00&limit=1'],
    [400, 'GET', '/search?text=a&text=b&limit=1'],
    [400, 'GET', '/search?text=a&limit=0'],
  ];
  for (const [status, ...request] of requests) {
    const refusal = { status, body: { code: expect.any(String), message: expect.any(String) } };
    expect(await send(...request), JSON.stringify(request).slice(0, 200)).toEqual(refusal);
  }
  expect(await stored()).toBe(START);
});

test('a search takes its text literally, and sends only the first matches', async () => {
  await plant(`R(${Array.from({ length: 120 }, (_, index) => `n${index}`)}),S(c++,ccc)`);
  expect(spell((await send('GET', '/search?text=C%2B%2B&limit=100')).body.roots)).toBe('S(c++)');
  const { body } = await send('GET', '/search?text=n&limit=100');
  expect(body).toMatchObject({ shownCount: 100, matchCount: 120 });
  expect(spell(body.roots)).toBe(`R(${Array.from({ length: 100 }, (_, index) => `n${index}`)})`);
});

test('every pair of opposite moves, sent at once, leaves a sound tree', async () => {
  const ids = Object.values(await idsByName());
  const pairs = ids.flatMap((id, index) =>
    ids.slice(0, index).flatMap((other) => [
      [id, other],
      [other, id],
    ]),
  );
  const answers = await Promise.all(
    pairs.map(([id, parent]) => send('POST', '/move', { ids: [id], target: { parent } })),
  );
  expect(new Set(answers.map(({ status, body }) => body?.code ?? status))).toEqual(new Set([200, 'TREE_CYCLE']));
  expect(flat(await storedRoots())).toHaveLength(ids.length);
});
