/** All contenders run on Mongoose 8, the newest on which mongoose-mpath works. The plugin is the built one. */
import { createRequire } from 'node:module';
import type { Connection } from 'mongoose';

const require = createRequire(import.meta.url);

export const mongoose: typeof import('mongoose') = require('mongoose8');
export const mpathPlugin = require('mongoose-mpath');
export const { treePlugin, applyMoves }: typeof import('../src/index.js') = require('../dist/index.cjs');

export type Node = { name: string; shop?: number };
export type Nodes = import('../src/index.js').TreeModel<Node>;

export function connect(uri: string): Promise<Connection> {
  return mongoose.createConnection(uri, { dbName: 'bench' }).asPromise();
}

export async function treeModel(
  connection: Connection,
  name: string,
  options: import('../src/index.js').TreeOptions = {},
): Promise<Nodes> {
  const schema = new mongoose.Schema<Node>({ name: String, shop: Number }).plugin(treePlugin, options);
  const Model = connection.model<Node, Nodes>(name, schema, name);
  await Model.init();
  return Model;
}

export function progress(text: string): void {
  console.error(`[${Math.round(process.uptime())} s] ${text}`);
}
