/** Runs the code of docs/history.md, and then gives its recipes the cases that break simpler ones. */
import { once } from 'node:events';
import { createServer } from 'node:http';
import { createInterface } from 'node:readline';
import { Readable } from 'node:stream';
import { format } from 'node:util';
import { transform } from 'esbuild';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { applyMoves, withTree } from '../../src/index.js';
import { codeOf, mongoose, useDatabase } from '../support/harness.js';
import { programOf } from '../support/manual.js';
import { Replica } from '../support/replay.js';

const db = useDatabase();
const source = programOf('docs/history.md');
const instance = new mongoose.Mongoose();
const printed = [];
let page;

beforeAll(async () => {
  const { code } = await transform(source.replace(/^import .*|^await mongoose\.(dis)?connect.*/gm, ''), {
    loader: 'ts',
  });
  await instance.connect(db.uri, { dbName: db.dbName });
  const globals = {
    ...{ applyMoves, withTree, once, Schema: instance.Schema, model: (...args) => instance.model(...args) },
    AsyncLocalStorage: (await import('node:async_hooks')).AsyncLocalStorage,
    console: { log: (...values) => printed.push(format(...values)) },
  };
  const body = `${code}; return { Page, request, newEditor, trailOf, sendEvents, afterEvent };`;
  page = await new (async () => {}).constructor(`{ ${Object.keys(globals)} }`, body)(globals);
});
afterAll(() => instance.disconnect());

test('the page prints what it says', () => {
  expect(printed).toEqual(source.match(/(?<=\/\/ → ).*/g));
});

test("undo and redo leave a colleague's drag alone, and drop a step that the colleague has overtaken", async () => {
  const shape = async () => `${new Replica(await db.tree(page.Page))}`;
  const { Page } = page;
  const [one, other] = [page.newEditor(), page.newEditor()];
  const drag = (editor, id, parent) => editor.act(() => Page.moveMany([id], { parent }));
  await one.act(async () => {
    await Page.create({ _id: 'Old', parent: 'Archive' });
    await Page.moveMany(['Billing'], { parent: 'Old' });
  });
  await drag(one, 'Billing', 'Old');
  await one.act(() => Page.updateOne({ _id: 'Old' }, { title: 'Older' }));
  await drag(other, 'Guides', null);
  expect([await one.undo(), await shape()]).toEqual([true, 'Archive,Guides(Setup,Billing)']);
  expect([await one.redo(), await shape()]).toEqual([true, 'Archive(Old(Billing)),Guides(Setup)']);
  await drag(other, 'Billing', null);
  expect([await codeOf(one.undo), await one.undo(), await shape()]).toEqual([
    'TREE_CONFLICT',
    false,
    'Archive(Old),Guides(Setup),Billing',
  ]);
});

test('the trail of a page says who did what, also once the page is deleted', async () => {
  const { Page, request, trailOf } = page;
  await request.run({ user: 'one' }, () => Page.create({ _id: 'Draft', parent: 'Guides' }));
  await request.run({ user: 'two' }, () => Page.moveMany(['Draft'], { parent: 'Guides', index: 0 }));
  await request.run({ user: 'one' }, () => Page.deleteOne({ _id: 'Draft' }).exec());
  const lines = (await trailOf('Draft')).map(({ user, verb, under }) => `${user} ${verb} ${under}`);
  expect(lines).toEqual(['one created Guides', 'two reordered Guides', 'one deleted Guides']);
});

test('server-sent events resume from Last-Event-ID, and the handler ends with its client', async () => {
  const handled = [];
  const server = createServer((req, res) => handled.push(page.sendEvents(req, res))).listen(0, '127.0.0.1');
  onTestFinished(() => void server.close().closeAllConnections());
  await once(server, 'listening');
  const open = (headers) => fetch(`http://127.0.0.1:${server.address().port}/`, { headers });
  const firstEvent = async ({ body }) => {
    for await (const chunk of body) return /^id: (\d+)\ndata: (.*)\n\n/.exec(Buffer.from(chunk).toString()).slice(1);
  };

  const live = await open();
  await page.Page.create({ _id: 'First' });
  const [id, data] = await firstEvent(live);
  await page.Page.create({ _id: 'Missed' });
  const [, missed] = await firstEvent(await open({ 'last-event-id': id }));
  expect([data, missed].map((text) => JSON.parse(text).moves[0].id)).toEqual(['First', 'Missed']);
  expect((await open({ 'last-event-id': 'x' })).status).toBe(400);
  await Promise.all(handled);
});

test("a browser's copy keeps in step over server-sent events, with renames and new nodes", async () => {
  const { Page } = page;
  const server = createServer(page.sendEvents).listen(0, '127.0.0.1');
  onTestFinished(() => void server.close().closeAllConnections());
  await once(server, 'listening');
  const plain = (nodes) => nodes.map(({ _id, title, children }) => ({ _id, title, children: plain(children) }));
  const load = async () => plain(await Page.getTree({ lean: true }));
  let shown = await load();
  const { body } = await fetch(`http://127.0.0.1:${server.address().port}/?after=${(await Page.getHistory())[0].seq}`);
  const input = Readable.fromWeb(body);
  const lines = createInterface({ input })[Symbol.asyncIterator]();
  for (const action of [
    () => Page.importTree({ _id: 'A', title: 'a', children: [{ _id: 'B', title: 'b' }] }, { parent: 'Guides' }),
    () => Page.updateOne({ _id: 'B' }, { title: 'renamed' }),
    () => Page.updateOne({ _id: 'A' }, { $unset: { title: 1 }, parent: null }),
    () => Page.deleteOne({ _id: 'A' }),
    () => Page.restoreFromTrash('A', { before: 'Setup' }),
  ]) {
    await action();
    const [, { value }] = [await lines.next(), await lines.next(), await lines.next()];
    shown = page.afterEvent(shown, value.slice('data: '.length));
    expect(shown).toEqual(await load());
  }
  input.destroy();
});
