/** A throwaway MongoDB on loopback, for the tests, the demo and the benchmarks. */
import { rmSync } from 'node:fs';
import { MongoMemoryReplSet, MongoMemoryServer } from 'mongodb-memory-server';
import { findMongod } from './find-mongod.js';

export type Topology = 'replica set' | 'standalone';

export interface Server {
  readonly uri: string;
  stop(): Promise<unknown>;
}

const running = new Set<() => MongoMemoryServer[]>();

process.prependListener('exit', () => {
  for (const member of [...running].flatMap((members) => members())) {
    member.instanceInfo?.instance.mongodProcess?.kill('SIGKILL');
    const folder = member.instanceInfo?.tmpDir;
    if (folder) rmSync(folder, { recursive: true, force: true, maxRetries: 5 });
  }
});

/** A signal would otherwise end the process without its `exit` event. The test runner's own listeners do that too. */
function exitOnSignals(): void {
  for (const [signal, code] of [
    ['SIGINT', 130],
    ['SIGTERM', 143],
    ['SIGHUP', 129],
  ] as const) {
    process.prependOnceListener(signal, () => process.exit(code));
  }
}

export async function startServer(topology: Topology, { members = 1, parameters = {} } = {}): Promise<Server> {
  process.env.MONGOMS_SYSTEM_BINARY_VERSION_CHECK ??= 'false';
  if (running.size === 0) exitOnSignals();
  const binary = { systemBinary: findMongod() };
  const args = Object.entries(parameters).flatMap(([name, value]) => ['--setParameter', `${name}=${value}`]);
  const instance = { storageEngine: 'wiredTiger' as const, args, launchTimeout: 60_000 };
  const replSet = { ...instance, count: members, configSettings: { electionTimeoutMillis: 2000 } };
  const server =
    topology === 'standalone'
      ? new MongoMemoryServer({ binary, instance })
      : new MongoMemoryReplSet({ binary, replSet });
  const membersOf = () => (server instanceof MongoMemoryServer ? [server] : server.servers);
  running.add(membersOf);
  await server.start();
  return {
    uri: server.getUri(),
    stop: () => server.stop().finally(() => running.delete(membersOf)),
  };
}
