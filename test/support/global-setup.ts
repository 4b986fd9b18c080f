import { existsSync, statfsSync } from 'node:fs';
import { exitIfNoServer } from '../../scripts/binaries.js';
import { startServer } from '../../scripts/server.js';
import { buildWriter } from './build-writer.js';

/** Most of a small write's time is the wait for the disk, so the servers keep their files in memory if there is room. */
function preferMemory() {
  const room = existsSync('/dev/shm') && statfsSync('/dev/shm');
  if (room && room.bavail * room.bsize > 8 * 2 ** 30) process.env.TMPDIR = '/dev/shm';
}

export default async function setup({ provide, config }) {
  const { mode } = config.provide;
  if (mode !== 'package') preferMemory();
  const needsOneServer = mode === 'package' || mode === 'browser';
  if (!needsOneServer) await buildWriter();
  const servers = {};
  for (const topology of mode === 'sharded'
    ? ['sharded cluster']
    : ['replica set', ...(needsOneServer ? [] : ['standalone'])]) {
    servers[topology] = await startServer(topology).catch(exitIfNoServer);
  }
  provide('shards', servers['sharded cluster']?.shards ?? {});
  provide('uris', Object.fromEntries(Object.entries(servers).map(([topology, { uri }]) => [topology, uri])));
  return () => Promise.all(Object.values(servers).map((server) => server.stop()));
}
