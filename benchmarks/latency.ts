/** A proxy on loopback that holds each request back, as a network would. */
import { once } from 'node:events';
import { type AddressInfo, connect, createServer } from 'node:net';

export async function startProxy(uri: string, delayMs: number) {
  const { hostname, port } = new URL(uri);
  const proxy = createServer({ noDelay: true }, (client) => {
    const server = connect({ host: hostname, port: Number(port), noDelay: true });
    client.on('data', (bytes) => setTimeout(() => server.write(bytes), delayMs));
    server.pipe(client);
    for (const socket of [client, server]) socket.on('error', () => {});
    client.on('close', () => server.destroy());
  });
  await once(proxy.listen(0, '127.0.0.1'), 'listening');
  return {
    uri: `mongodb://127.0.0.1:${(proxy.address() as AddressInfo).port}/?directConnection=true`,
    close: () => proxy.close(),
  };
}
