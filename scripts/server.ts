/** A throwaway MongoDB on loopback, for the tests, the demo and the benchmarks. */
import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { type AddressInfo, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { MongoClient } from 'mongodb';
import { MongoMemoryReplSet, MongoMemoryServer } from 'mongodb-memory-server';
import { type Binaries, findBinaries } from './binaries.js';

export type Topology = 'replica set' | 'standalone' | 'sharded cluster';

export interface Server {
  readonly uri: string;
  readonly version: string;
  /** For a sharded cluster, the direct address of each shard, by its name. */
  readonly shards: Record<string, string>;
  /** For a sharded cluster, the port on which its first router takes a load balancer's connections. */
  readonly loadBalancerPort?: number;
  stop(): Promise<unknown>;
}

export interface ServerOptions {
  /** The size of a replica set, or of each shard. */
  members?: number;
  /** Whether the last member is an arbiter: of the replica set, or of the cluster's second shard. */
  hasArbiter?: boolean;
  /** How many routers a cluster has. The default is two. */
  routers?: number;
  /** Server parameters. On a cluster, `enableTestCommands` reaches the routers too. */
  parameters?: Record<string, unknown>;
  /** Whether a replica set asks for a password. Its URI then has that of its root user. */
  auth?: boolean;
  /** Whether to keep the version to oneself. */
  quiet?: boolean;
}

const deployments = new Set<Deployment>();

function removeAll(): void {
  for (const deployment of deployments) deployment.remove();
}

process.prependListener('exit', removeAll);

/** A signal ends the process without its `exit` event. */
function removeOnSignal(signal: NodeJS.Signals): void {
  removeAll();
  if (process.listenerCount(signal) === 0) process.kill(process.pid, signal);
}

const asArguments = (parameters: object) =>
  Object.entries(parameters).flatMap(([name, value]) => ['--setParameter', `${name}=${value}`]);

async function freePort(): Promise<number> {
  const listener = createServer().listen(0, '127.0.0.1');
  await once(listener, 'listening');
  const { port } = listener.address() as AddressInfo;
  await once(listener.close(), 'close');
  return port;
}

/** Another program can take a port between the moment it is found free and the moment the server listens on it. */
async function retryIfPortIsTaken<Result>(start: () => Promise<Result>, retries = 3): Promise<Result> {
  try {
    return await start();
  } catch (error) {
    if (retries === 0 || !/already in use/.test(`${error}`)) throw error;
    return retryIfPortIsTaken(start, retries - 1);
  }
}

/** The processes and files of one server, from before they start, so that an early Ctrl-C finds them too. */
class Deployment {
  private readonly folder = mkdtempSync(join(tmpdir(), 'tree-server-'));
  private readonly servers: (MongoMemoryServer | MongoMemoryReplSet)[] = [];
  private readonly routers: ChildProcess[] = [];
  private loadBalancerPort: number | undefined;

  constructor(
    private readonly binaries: Binaries,
    private readonly options: ServerOptions,
  ) {
    deployments.add(this);
  }

  private get binary() {
    return { systemBinary: this.binaries.mongod, version: this.binaries.version };
  }

  private instance(args: string[]) {
    return {
      storageEngine: 'wiredTiger' as const,
      args: [...args, ...asArguments(this.options.parameters ?? {})],
      launchTimeout: 60_000,
      dbPath: mkdtempSync(join(this.folder, 'member-')),
    };
  }

  private start(create: () => MongoMemoryServer | MongoMemoryReplSet): Promise<string> {
    return retryIfPortIsTaken(async () => {
      const server = create();
      this.servers.push(server);
      await server.start();
      return server.getUri();
    });
  }

  standalone(): Promise<string> {
    return this.start(() => new MongoMemoryServer({ binary: this.binary, instance: this.instance([]) }));
  }

  replicaSet(name: string, args: string[] = [], count = this.options.members ?? 1): Promise<string> {
    const auth = { enable: this.options.auth === true, customRootName: 'root', customRootPwd: 'root' };
    // Without chaining, a test that stops one secondary cannot stop the other with it, and lose the majority.
    const replSet = { name, count, auth, configSettings: { electionTimeoutMillis: 2000, chainingAllowed: false } };
    const member = (_: unknown, index: number) => {
      const arbiterOnly = this.options.hasArbiter === true && index === count - 1 && ['set', 'two'].includes(name);
      return { ...this.instance(args), replicaMemberConfig: { arbiterOnly } };
    };
    return this.start(
      () =>
        new MongoMemoryReplSet({ binary: this.binary, replSet, instanceOpts: Array.from({ length: count }, member) }),
    );
  }

  private async router(configServer: string): Promise<string> {
    const [port, loadBalancerPort] = await Promise.all([freePort(), freePort()]);
    const { enableTestCommands = 0 } = this.options.parameters ?? {};
    const args = ['--configdb', configServer, '--bind_ip', '127.0.0.1', '--port', `${port}`, '--nounixsocket'];
    const router = spawn(this.binaries.mongos as string, [
      ...args,
      ...asArguments({ enableTestCommands, loadBalancerPort }),
    ]);
    this.routers.push(router);
    await new Promise<void>((resolve, reject) => {
      router.stdout.on('data', (text) => {
        if (text.includes('Waiting for connections')) resolve();
        if (text.includes('Address already in use')) reject(new Error('A port of mongos is already in use.'));
      });
      router.once('close', (status) => reject(new Error(`mongos ended with status ${status} as it started.`)));
    });
    this.loadBalancerPort ??= loadBalancerPort;
    return `127.0.0.1:${port}`;
  }

  /** A config server, two shards and two routers. */
  async cluster(): Promise<Pick<Server, 'uri' | 'shards' | 'loadBalancerPort'>> {
    const [config, one, two] = await Promise.all([
      this.replicaSet('config', ['--configsvr'], 1),
      this.replicaSet('one', ['--shardsvr']),
      this.replicaSet('two', ['--shardsvr']),
    ]);
    const seedList = (name: string, uri: string) => `${name}/${uri.split('/')[2]}`;
    const length = this.options.routers ?? 2;
    const startRouter = () => retryIfPortIsTaken(() => this.router(seedList('config', config)));
    const routers = await Promise.all(Array.from({ length }, startRouter));
    const [uri, shards] = [`mongodb://${routers.join()}/`, { one, two }];
    const client = await MongoClient.connect(uri);
    try {
      // A shard with an arbiter can be added only to a cluster that has a default of its own.
      if (this.options.hasArbiter)
        await client.db('admin').command({ setDefaultRWConcern: 1, defaultWriteConcern: { w: 1 } });
      for (const [name, shard] of Object.entries(shards))
        await client.db('admin').command({ addShard: seedList(name, shard), name });
    } finally {
      await client.close();
    }
    return { uri, shards, loadBalancerPort: this.loadBalancerPort };
  }

  private get processes(): ChildProcess[] {
    const members = this.servers.flatMap((server) => (server instanceof MongoMemoryServer ? server : server.servers));
    return [...this.routers, ...members.flatMap((member) => member.instanceInfo?.instance.mongodProcess ?? [])];
  }

  remove(): void {
    deployments.delete(this);
    for (const running of this.processes) running.kill('SIGKILL');
    rmSync(this.folder, { recursive: true, force: true, maxRetries: 5 });
  }

  /** Nothing is kept, so no process is given the time to shut down, which takes a member of a cluster 15 seconds. */
  async stop(): Promise<void> {
    const running = this.processes.filter(({ exitCode, signalCode }) => exitCode === null && signalCode === null);
    const ended = running.map((each) => once(each, 'close'));
    this.remove();
    await Promise.all(ended);
    await Promise.all(this.servers.map((server) => server.stop({ doCleanup: false })));
  }
}

export async function startServer(topology: Topology, options: ServerOptions = {}): Promise<Server> {
  const binaries = await findBinaries({ needsRouter: topology === 'sharded cluster' });
  const { version } = binaries;
  if (!options.quiet) console.error(`MongoDB ${version}, ${topology}`);
  process.env.MONGOMS_SYSTEM_BINARY_VERSION_CHECK ??= 'false';
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) {
    process.off(signal, removeOnSignal).prependOnceListener(signal, removeOnSignal);
  }
  const deployment = new Deployment(binaries, options);
  const stop = () => deployment.stop();
  try {
    if (topology === 'sharded cluster') return { ...(await deployment.cluster()), version, stop };
    const uri = await (topology === 'standalone' ? deployment.standalone() : deployment.replicaSet('set'));
    return { uri: options.auth ? uri.replace('//', '//root:root@') : uri, version, shards: {}, stop };
  } catch (error) {
    deployment.remove();
    throw error;
  }
}
