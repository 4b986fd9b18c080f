/** A throwaway MongoDB on loopback, for the tests, the demo and the benchmarks. */
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { MongoMemoryReplSet, MongoMemoryServer } from 'mongodb-memory-server';
import { findMongod } from './find-mongod.js';

export type Topology = 'replica set' | 'standalone';

export interface Server {
  readonly uri: string;
  stop(): Promise<unknown>;
}

/** For each server that is starting or running, what gets rid of it at once. */
const removers = new Set<() => void>();

function removeAll(): void {
  for (const remove of removers) remove();
}

process.prependListener('exit', removeAll);

/** A signal ends the process without its `exit` event. */
function removeOnSignal(signal: NodeJS.Signals): void {
  removeAll();
  if (process.listenerCount(signal) === 0) process.kill(process.pid, signal);
}

export async function startServer(topology: Topology, { members = 1, parameters = {} } = {}): Promise<Server> {
  process.env.MONGOMS_SYSTEM_BINARY_VERSION_CHECK ??= 'false';
  const binary = { systemBinary: findMongod() };
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) {
    process.off(signal, removeOnSignal).prependOnceListener(signal, removeOnSignal);
  }
  const args = Object.entries(parameters).flatMap(([name, value]) => ['--setParameter', `${name}=${value}`]);
  // The library names a folder of its own only once the server is up, which is too late for an early Ctrl-C.
  const folder = mkdtempSync(join(tmpdir(), 'tree-server-'));
  const instance = () => ({
    storageEngine: 'wiredTiger' as const,
    args,
    launchTimeout: 60_000,
    dbPath: mkdtempSync(join(folder, 'member-')),
  });
  const replSet = { count: members, configSettings: { electionTimeoutMillis: 2000 } };
  const server =
    topology === 'standalone'
      ? new MongoMemoryServer({ binary, instance: instance() })
      : new MongoMemoryReplSet({ binary, replSet, instanceOpts: Array.from({ length: members }, instance) });
  const remove = () => {
    removers.delete(remove);
    for (const member of server instanceof MongoMemoryServer ? [server] : server.servers)
      member.instanceInfo?.instance.mongodProcess?.kill('SIGKILL');
    rmSync(folder, { recursive: true, force: true, maxRetries: 5 });
  };
  removers.add(remove);
  await server.start();
  return { uri: server.getUri(), stop: () => server.stop().finally(remove) };
}
