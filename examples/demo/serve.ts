import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';
import express from 'express';
import { WebSocketServer } from 'ws';
import { api } from './api.js';
import { sendHistory } from './live.js';

const inPage = (file: string) => fileURLToPath(new URL(`page/${file}`, import.meta.url));

/** Serves the API and the page on a free port. There is no login, so only this machine can reach it. */
export async function serve(): Promise<{ url: string; close(): void }> {
  const bundle = await build({ entryPoints: [inPage('main.tsx')], bundle: true, minify: true, write: false });
  const server = express()
    .use('/api', api)
    .get('/main.js', (_request, response) => response.type('js').send(bundle.outputFiles[0]?.text))
    .use(express.static(inPage('public')))
    .listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { address, port } = server.address() as AddressInfo;
  // A browser lets any site open a WebSocket, so only the demo's own page is answered.
  new WebSocketServer({ server, path: '/api/live' }).on('connection', (socket, { headers }) =>
    headers.origin === `http://${headers.host}` ? sendHistory(socket) : socket.terminate(),
  );
  return { url: `http://${address}:${port}/`, close: () => server.close().closeAllConnections() };
}
