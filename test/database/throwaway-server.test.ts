import { once } from 'node:events';
import { createServer, Server } from 'node:net';
import { MongoClient } from 'mongodb';
import { expect, onTestFinished, test, vi } from 'vitest';
import { startServer } from '../../scripts/server.js';
import { topology } from '../support/harness.js';

test('the server of the tests and the demo starts though a port that was found free is then taken', async () => {
  // A port is found free by listening on it for a moment. The first one for mongod is taken, and the first for mongos.
  const takers = new Map();
  const { close } = Server.prototype;
  const closing = vi.spyOn(Server.prototype, 'close').mockImplementation(function (...args) {
    const { port } = this.address();
    const program = new Error().stack.includes('mongodb-memory-server') ? 'mongod' : 'mongos';
    close.apply(this, args);
    if (!takers.has(program)) takers.set(program, createServer((socket) => socket.destroy()).listen(port, '127.0.0.1'));
    return this;
  });
  onTestFinished(async () => {
    closing.mockRestore();
    await Promise.all([...takers.values()].map((taker) => once(taker.close(), 'close')));
  });

  const server = await startServer(topology, { routers: 1, quiet: true });
  onTestFinished(async () => void (await server.stop()));
  const client = await MongoClient.connect(server.uri);
  onTestFinished(() => client.close());
  expect(takers.size).toBe(topology === 'sharded cluster' ? 2 : 1);
  expect(await client.db('admin').command({ ping: 1 })).toMatchObject({ ok: 1 });
});
