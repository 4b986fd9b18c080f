/** Finds MongoDB's programs, and fetches them if this machine has none. */
import { spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { delimiter, dirname, join } from 'node:path';
import { MongoBinary } from 'mongodb-memory-server';

const DEFAULT_VERSION = '8.0';
/** What is fetched for each series that the project tests. */
const RELEASES: Record<string, string> = { '6.0': '6.0.16', '7.0': '7.0.34', '8.0': '8.0.23', '8.3': '8.3.7' };
/** The last file that an install writes. It holds the path of `mongod`. */
const RECEIPT = 'installed';

export interface Binaries {
  readonly version: string;
  readonly mongod: string;
  readonly mongos: string | undefined;
}

/** Something that the user can put right. */
export class NoServer extends Error {}

const executable = (name: string) => (process.platform === 'win32' ? `${name}.exe` : name);
const cacheFolder = () => join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'mongoose-rational-tree');
const isOf = (version: string, wanted: string) => `${version}.`.startsWith(`${wanted}.`);

function onPath(name: string): string[] {
  const folders = (process.env.PATH ?? '').split(delimiter).filter(Boolean);
  return folders.map((folder) => join(folder, executable(name))).filter((file) => existsSync(file));
}

function versionOf(program: string): string | undefined {
  return spawnSync(program, ['--version'], { encoding: 'utf8' }).stdout?.match(/version v(\d+\.\d+\.\d+)/)?.[1];
}

function describe(mongod: string): Binaries | undefined {
  const version = versionOf(mongod);
  if (!version) return undefined;
  const routers = [join(dirname(mongod), executable('mongos')), ...onPath('mongos')];
  return { version, mongod, mongos: routers.find((router) => versionOf(router) === version) };
}

function installs(): { folder: string; name: string; isWhole: boolean }[] {
  const names = existsSync(cacheFolder()) ? readdirSync(cacheFolder()) : [];
  return names.map((name) => {
    const folder = join(cacheFolder(), name);
    return { folder, name, isWhole: existsSync(join(folder, RECEIPT)) };
  });
}

function isRunning(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === 'EPERM';
  }
}

/** Each process installs into a folder of its own, so that two at once cannot spoil each other's. */
async function install(release: string, fetch: (folder: string) => Promise<string>): Promise<string | undefined> {
  for (const { folder, name, isWhole } of installs()) {
    if (!isWhole && !isRunning(Number(name.split('-').at(-1)))) rmSync(folder, { recursive: true, force: true });
  }
  const folder = join(cacheFolder(), `${release}-${process.pid}`);
  mkdirSync(folder, { recursive: true });
  try {
    const mongod = await fetch(join(folder, 'files'));
    if (!versionOf(mongod)) throw new Error('its mongod does not run here');
    writeFileSync(join(folder, 'draft'), mongod);
    renameSync(join(folder, 'draft'), join(folder, RECEIPT));
    return mongod;
  } catch (error) {
    console.error(`That failed: ${(error as Error).message.split('\n')[0]}`);
    rmSync(folder, { recursive: true, force: true });
    return undefined;
  }
}

function fromCondaForge(manager: string, release: string): Promise<string | undefined> {
  console.error(`Fetching MongoDB ${release} from conda-forge into ${cacheFolder()}…`);
  return install(release, async (folder) => {
    const args = ['create', '-q', '-y', '-p', folder, '--override-channels', '-c', 'conda-forge', `mongodb=${release}`];
    const { status, signal } = spawnSync(manager, args, { stdio: ['ignore', 'ignore', 2] });
    // Ctrl-C reaches the package manager first, and must not lead on to the next source.
    if (signal) process.kill(process.pid, signal);
    if (status !== 0) throw new Error(`${manager} ended with status ${status}`);
    return join(folder, process.platform === 'win32' ? 'Library' : '', 'bin', executable('mongod'));
  });
}

function fromMongoDB(release: string): Promise<string | undefined> {
  console.error(`Fetching MongoDB ${release} from its makers into ${cacheFolder()}…`);
  return install(release, async (downloadDir) => {
    // The library would hand back this binary, which has been turned down already.
    delete process.env.MONGOMS_SYSTEM_BINARY;
    return MongoBinary.getPath({ version: release, downloadDir });
  });
}

/** The places to look, in order. Nothing is fetched until those before it have been turned down. */
async function* candidates(wanted: string, needsRouter: boolean): AsyncGenerator<string | undefined> {
  const named = process.env.MONGOMS_SYSTEM_BINARY;
  if (named && !versionOf(named)) throw new NoServer(`MONGOMS_SYSTEM_BINARY names ${named}, which does not run.`);
  yield named;
  yield* onPath('mongod');
  for (const { folder, name, isWhole } of installs()) {
    if (isWhole && isOf(name.replace(/-\d+$/, ''), wanted)) yield readFileSync(join(folder, RECEIPT), 'utf8');
  }
  const release = RELEASES[wanted] ?? wanted;
  const [manager] = ['micromamba', 'mamba', 'conda'].flatMap(onPath);
  if (manager) yield await fromCondaForge(manager, release);
  // Of MongoDB's archive, mongodb-memory-server unpacks only mongod.
  if (!needsRouter) yield await fromMongoDB(release);
}

/** `MONGOMS_VERSION` rules out every other version. Without it, a server that the user has installed will do. */
export async function findBinaries({ needsRouter = false } = {}): Promise<Binaries> {
  const asked = process.env.MONGOMS_VERSION || undefined;
  if (asked && !/^\d+\.\d+(\.\d+)?$/.test(asked))
    throw new NoServer(`MONGOMS_VERSION must be a version such as 7.0 or 7.0.34, not "${asked}".`);
  const wanted = asked ?? DEFAULT_VERSION;
  for await (const mongod of candidates(wanted, needsRouter)) {
    const found = mongod ? describe(mongod) : undefined;
    if (found && (!asked || isOf(found.version, asked)) && (!needsRouter || found.mongos)) return found;
  }
  const programs = needsRouter ? 'mongod and mongos' : 'mongod';
  throw new NoServer(
    `Found no MongoDB ${wanted} with ${programs}, and could not fetch one. Install micromamba, mamba or conda and run this again, or install MongoDB ${wanted} and put ${programs} on PATH.`,
  );
}

/** Its message says all that there is to say, so no stack is shown. */
export function exitIfNoServer(error: unknown): never {
  if (!(error instanceof NoServer)) throw error;
  console.error(error.message);
  process.exit(1);
}
