/** `npm start [-- FILE]`: builds a tree, prints it from one sorted query, moves nodes and prints it again. */
import { randomUUID } from 'node:crypto';
import { resolve } from 'node:path';
import mongoose, { Schema } from 'mongoose';
import { NoServer } from '../../scripts/binaries.js';
import { type Server, startServer } from '../../scripts/server.js';
import { BadInput, CliError, readTreeFile } from '../../src/cli/files/index.js';
import { treePlugin } from '../../src/index.js';
import type { DemoModel } from './print.js';
import { tourOfFile, tourOfSample } from './tours.js';

async function main([file, ...more]: string[]): Promise<void> {
  if (more.length > 0 || file?.startsWith('-')) {
    throw new BadInput(
      'Usage: npm start [-- FILE], where FILE is CSV, TSV, JSON, JSON Lines, a workbook, paths or an outline.',
    );
  }
  // npm runs scripts in the package's folder, but a relative path is meant from where the user is.
  const input =
    file === undefined ? undefined : { file, ...(await readTreeFile(resolve(process.env.INIT_CWD ?? '', file))) };
  const scratch = `tree_demo_${randomUUID().slice(0, 8)}`;
  const connection = mongoose.createConnection();
  let server: Server | undefined;
  let isInterrupted = false;

  // Closing the connection first stops the tour, which would otherwise bring a dropped collection back.
  const cleanUp = async () => {
    const wasConnected = connection.readyState === 1;
    await connection.destroy();
    if (server) await server.stop();
    else if (wasConnected) await dropScratch(process.env.MONGODB_URI as string, scratch);
  };
  // A server of the demo's own clears itself away.
  for (const signal of process.env.MONGODB_URI ? ['SIGINT', 'SIGTERM'] : []) {
    process.on(signal, () => {
      if (!isInterrupted) void cleanUp().finally(() => process.exit(130));
      isInterrupted = true;
    });
  }

  try {
    if (!process.env.MONGODB_URI) server = await startServer('replica set');
    await connection
      .openUri(server?.uri ?? (process.env.MONGODB_URI as string), { serverSelectionTimeoutMS: 5000 })
      .catch((error) => {
        throw new BadInput(`Cannot connect to MongoDB: ${error.message}`);
      });
    const schema = new Schema({ _id: { type: String, default: () => randomUUID() }, name: String });
    schema.plugin(treePlugin, { maxDepth: 1000 });
    const Node = connection.model<{ _id: string; name: string }, DemoModel>('Node', schema, scratch);
    await Node.init();
    await (input ? tourOfFile(Node, input) : tourOfSample(Node));
  } catch (error) {
    if (!isInterrupted) throw error;
  } finally {
    if (!isInterrupted) await cleanUp();
  }
}

async function dropScratch(uri: string, scratch: string): Promise<void> {
  const connection = await mongoose.createConnection(uri).asPromise();
  for (const name of [scratch, `${scratch}_trees`])
    await connection
      .collection(name)
      .drop()
      .catch(() => {});
  await connection.close();
}

main(process.argv.slice(2)).catch((error) => {
  console.error(error instanceof CliError || error instanceof NoServer ? error.message : error);
  process.exitCode = 1;
});
