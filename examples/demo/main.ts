/** `npm run demo [-- FILE]`: serves a tree from a throwaway MongoDB, which ends with this process. */
import { resolve } from 'node:path';
import mongoose from 'mongoose';
import { startServer } from '../../scripts/server.js';
import { readTreeFile } from '../../src/cli/files/index.js';
import { Category } from './model.js';
import { sample } from './sample.js';
import { serve } from './serve.js';

async function main([file, ...more]: string[]): Promise<void> {
  if (more.length > 0 || file?.startsWith('-')) {
    throw new Error('Usage: npm run demo [-- FILE], where FILE is a tree in CSV, JSON, JSON Lines or "A > B" lines.');
  }
  // npm runs scripts in the package's folder, but a relative path is meant from where the user is.
  const input = file ? await readTreeFile(resolve(process.env.INIT_CWD ?? '', file)) : { nodes: sample, notes: [] };
  for (const note of input.notes) console.log(note);
  const { uri } = await startServer('replica set');
  await mongoose.connect(uri);
  await Category.init();
  const { insertedCount } = await Category.importTree(input.nodes);
  const { url } = await serve();
  console.log(`Serving ${insertedCount.toLocaleString('en')} nodes at ${url}`);
  console.log('Ctrl-C stops the demo and discards your changes.');
}

main(process.argv.slice(2)).catch((error) => {
  console.error(error.message);
  process.exit(1);
});
