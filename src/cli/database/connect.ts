/** Opens the connection, and watches over it. */

import { setTimeout as sleep } from 'node:timers/promises';
import mongoose, { type Connection, type mongo } from 'mongoose';
import { BadCall } from '../files/errors.js';
import type { Trees } from './open.js';

interface Reply {
  n?: number;
  cursor?: { firstBatch?: unknown[]; nextBatch?: unknown[] };
}

const COMMANDS = { read: ['find', 'getMore'], written: ['insert', 'update', 'delete'] };

/** Under a lease, new rows are sent as a literal in an aggregation that merges them in, whose reply has no count. */
function rowsMergedBy({ pipeline = [] }: mongo.Document, collection: string): number | undefined {
  return pipeline.at(-1)?.$merge?.into === collection
    ? pipeline[1]?.$project?.row?.$cond?.[1]?.$literal?.length
    : undefined;
}

/** Reports how many nodes the driver has read or written so far, for calls that report no progress themselves. */
export function watch({ connection, nodes }: Trees, kind: keyof typeof COMMANDS, report: (count: number) => void) {
  const client = connection.getClient();
  /** The commands under way, each with its number of rows if only the request tells that. */
  const requests = new Map<number, number | undefined>();
  let count = 0;
  const started = ({ commandName, command, requestId }: mongo.CommandStartedEvent) => {
    const collection = command.collection ?? command[commandName];
    const merged = kind === 'written' ? rowsMergedBy(command, nodes.collectionName) : undefined;
    if (merged || (COMMANDS[kind].includes(commandName) && collection === nodes.collectionName))
      requests.set(requestId, merged);
  };
  const succeeded = ({ requestId, reply }: mongo.CommandSucceededEvent) => {
    const merged = requests.get(requestId);
    if (!requests.delete(requestId)) return;
    const { n, cursor } = reply as Reply;
    count += merged ?? n ?? (cursor?.firstBatch ?? cursor?.nextBatch)?.length ?? 0;
    report(count);
  };
  client.on('commandStarted', started).on('commandSucceeded', succeeded);
  return () => void client.off('commandStarted', started).off('commandSucceeded', succeeded);
}

const CONNECT_TIMEOUT_MS = 3000;

export function checkUri(uri: string | undefined): string {
  if (!uri) throw new BadCall('Name the database with --uri or MONGODB_URI, as in mongodb://127.0.0.1/shop.');
  if (!/^mongodb(\+srv)?:\/\//.test(uri)) throw new BadCall('The URI must start with mongodb:// or mongodb+srv://.');
  // The driver would take part of such a password for the host, and quote it in its error.
  if (/:\/\/.*[@/?#].*@/s.test(uri))
    throw new BadCall('Percent-encode each @, /, ? and # in the URI\'s user name, password and options: "@" is %40.');
  return uri;
}

/** The driver refuses tags and a staleness limit beside the primary, so they go with the read preference. */
function withoutReadOptions(uri: string): string {
  const [address = '', ...query] = uri.split('?');
  const isKept = (option: string) => !/^(readPreference(Tags)?|maxStalenessSeconds|readConcernLevel)=|^$/i.test(option);
  const options = query.join('?').split('&').filter(isKept);
  return options.length > 0 ? `${address}?${options.join('&')}` : address;
}

interface ConnectOptions {
  readonly monitorCommands: boolean;
  /** A command that writes decides what to write by what it has read, so it must see the latest data. */
  readonly writes: boolean;
}

/** Opens a connection on which Mongoose creates nothing by itself. */
export async function connect(uri: string, { monitorCommands, writes }: ConnectOptions): Promise<Connection> {
  const ownLimit = /[?&]serverSelectionTimeoutMS=(\d+)/i.exec(uri)?.[1];
  const connection = mongoose.createConnection();
  // The driver's limit does not cover the DNS look-up of a mongodb+srv URI.
  const giveUp = async () => {
    await sleep(Number(ownLimit ?? CONNECT_TIMEOUT_MS) + 2000, undefined, { ref: false });
    throw new Error('no answer in time');
  };
  try {
    const limit = ownLimit === undefined && { serverSelectionTimeoutMS: CONNECT_TIMEOUT_MS };
    const options = { autoCreate: false, autoIndex: false, bufferCommands: false, monitorCommands, ...limit };
    const opening = writes
      ? connection.openUri(withoutReadOptions(uri), {
          ...options,
          readPreference: 'primary',
          readConcernLevel: 'local',
        })
      : connection.openUri(uri, options);
    return await Promise.race([opening, giveUp()]);
  } catch (error) {
    connection.destroy().catch(() => {});
    throw new BadCall(`Cannot connect to MongoDB: ${(error as Error).message.split('\n')[0]}`);
  }
}
