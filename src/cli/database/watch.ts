import type { mongo } from 'mongoose';
import type { Trees } from './open.js';

interface Reply {
  n?: number;
  cursor?: { firstBatch?: unknown[]; nextBatch?: unknown[] };
}

const COMMANDS = { read: ['find', 'getMore'], written: ['insert', 'update', 'delete'] };

/** Reports how many nodes the driver has read or written so far, for calls that report no progress themselves. */
export function watch({ connection, nodes }: Trees, kind: keyof typeof COMMANDS, report: (count: number) => void) {
  const client = connection.getClient();
  const requests = new Set<number>();
  let count = 0;
  const started = ({ commandName, command, requestId }: mongo.CommandStartedEvent) => {
    const collection = command.collection ?? command[commandName];
    if (COMMANDS[kind].includes(commandName) && collection === nodes.collectionName) requests.add(requestId);
  };
  const succeeded = ({ requestId, reply }: mongo.CommandSucceededEvent) => {
    if (!requests.delete(requestId)) return;
    const { n, cursor } = reply as Reply;
    count += n ?? (cursor?.firstBatch ?? cursor?.nextBatch)?.length ?? 0;
    report(count);
  };
  client.on('commandStarted', started).on('commandSucceeded', succeeded);
  return () => void client.off('commandStarted', started).off('commandSucceeded', succeeded);
}
