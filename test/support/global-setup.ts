import { build } from 'tsdown';
import { startServer } from '../../scripts/server.js';

export default async function setup({ provide }) {
  // Bundled, because hundreds of writer processes are started and compiling would be most of their time.
  const outDir = 'node_modules/.cache/writer';
  await build({ config: false, entry: 'test/support/writer.ts', outDir, dts: false, logLevel: 'error' });
  const servers = { 'replica set': await startServer('replica set'), standalone: await startServer('standalone') };
  provide('uris', Object.fromEntries(Object.entries(servers).map(([topology, { uri }]) => [topology, uri])));
  return () => Promise.all(Object.values(servers).map((server) => server.stop()));
}
