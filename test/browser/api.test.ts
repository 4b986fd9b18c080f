import { once } from 'node:events';
import { expect, test } from 'vitest';
import { WebSocket } from 'ws';
import { flat, spell } from '../support/checker.js';
import { plant, START, stored, storedRoots, useDemo } from './demo.js';

const demo = useDemo();
const GONE = 'f'.repeat(24);

async function send(path, body, type = 'application/json') {
  const text = typeof body === 'string' ? body : JSON.stringify(body);
  const response = await fetch(`${demo.url}api${path}`, {
    method: 'POST',
    headers: { 'content-type': type },
    body: text,
  });
  return { status: response.status, body: await response.json() };
}

const idsByName = async () => Object.fromEntries(flat(await storedRoots()).map(({ name, id }) => [name, id]));

test('a wrong request is refused with a reason, and changes nothing', async () => {
  const { A, B, x } = await idsByName();
  const requests = [
    [400, '/add', { id: GONE, name: ' ', parent: null }],
    [400, '/add', { id: GONE, name: 'n'.repeat(201), parent: null }],
    [400, '/add', { id: GONE, name: 'n' }],
    [400, '/add', { name: 'n', parent: null }],
    [400, '/add', { id: GONE, name: 'n', parent: null, treeInfo: {} }],
    [400, '/add', '{"name":'],
    [400, '/add', { id: GONE, name: 'n', parent: null }, 'text/plain'],
    [409, '/add', { id: 'e'.repeat(24), name: 'n', parent: GONE }],
    [400, '/rename', { id: A, name: 'n', oldName: 'A', parentId: B }],
    [400, '/rename', { id: '1', name: 'n', oldName: 'A' }],
    [404, '/rename', { id: GONE, name: 'n', oldName: 'A' }],
    [404, '/rename', { id: A, name: 'n', oldName: 'other' }],
    [400, '/count', { ids: 'all' }],
    [409, '/restore', { id: A }],
    [400, '/move', { ids: [], target: { parent: null } }],
    [400, '/move', { ids: [x], target: { parent: null, before: A, after: B } }],
    [400, '/move', { ids: [x], target: { before: A } }],
    [409, '/move', { ids: [x], target: { parent: B, before: A } }],
    [400, '/move', { ids: [x], target: { parent: A, index: 0 } }],
    [409, '/move', { ids: [B, A], target: { parent: x } }],
    [409, '/move', { ids: [B, GONE], target: { parent: A } }],
    [400, '/delete', { ids: [{ $ne: null }], onDelete: 'cascade' }],
    [400, '/delete', { ids: [A] }],
    [409, '/delete', { ids: [A], onDelete: 'restrict' }],
    [400, '/undo', { seqs: [{ $gt: 0 }] }],
    [409, '/undo', { seqs: [10 ** 15] }],
    [400, '/tree', { open: 'all' }],
    [413, '/tree', { open: Array(50_000).fill(A) }],
    [400, '/tree', { search: '' }],
    [400, '/tree', { search: '\0' }],
    [400, '/tree', { search: ['a', 'b'] }],
    [400, '/tree', { search: 'a', limit: 0 }],
  ];
  for (const [status, ...request] of requests) {
    const refusal = { status, body: { code: expect.any(String), message: expect.any(String) } };
    expect(await send(...request), JSON.stringify(request).slice(0, 200)).toEqual(refusal);
  }
  expect(await stored()).toBe(START);
});

test('a search takes its text literally, and sends only the first matches', async () => {
  await plant(`R(${Array.from({ length: 120 }, (_, index) => `n${index}`)}),S(c++,ccc)`);
  expect(spell((await send('/tree', { search: 'C++' })).body.roots)).toBe('S(c++)');
  const { body } = await send('/tree', { search: 'n' });
  expect(body.search).toMatchObject({ shownCount: 100, matchCount: 120 });
  expect(spell(body.roots)).toBe(`R(${Array.from({ length: 100 }, (_, index) => `n${index}`)})`);
});

test("the history is sent to the demo's own page, and to no other site's", async () => {
  const firstEvent = async (origin) => {
    const socket = new WebSocket(`${demo.url}api/live`, { origin });
    const event = await Promise.race(['message', 'close'].map((name) => once(socket, name).then(() => name)));
    socket.close();
    return event;
  };
  expect(await firstEvent(new URL(demo.url).origin)).toBe('message');
  expect(await firstEvent('http://127.0.0.1:1')).toBe('close');
});

test('every pair of opposite moves, sent at once, leaves a sound tree', async () => {
  const ids = Object.values(await idsByName());
  const pairs = ids.flatMap((id, index) =>
    ids.slice(0, index).flatMap((other) => [
      [id, other],
      [other, id],
    ]),
  );
  const answers = await Promise.all(pairs.map(([id, parent]) => send('/move', { ids: [id], target: { parent } })));
  expect(new Set(answers.map(({ status, body }) => body?.code ?? status))).toEqual(new Set([200, 'TREE_CYCLE']));
  expect(flat(await storedRoots())).toHaveLength(ids.length);
});
