/** The demo's server, in the test's process and on a database of the file's own. */
import { randomUUID } from 'node:crypto';
import mongoose from 'mongoose';
import { afterAll, beforeAll, beforeEach, inject } from 'vitest';
import { Category } from '../../examples/demo/model.js';
import { serve } from '../../examples/demo/serve.js';
import { checkTree, parse, spell } from '../support/checker.js';

export const START = 'A(a1(x,y),a2,a3),B(b1),C';

/** Replaces the tree by a spelling or by nested nodes. */
export async function plant(tree) {
  await Category.deleteMany({}, { trash: false });
  await Category.emptyTrash();
  await Category.importTree(typeof tree === 'string' ? parse(tree) : tree);
}

export const storedRoots = async () => checkTree(await Category.collection.find().toArray());
export const stored = async () => spell(await storedRoots());

export function useDemo() {
  const demo = {};
  beforeAll(async () => {
    await mongoose.connect(inject('uris')['replica set'], { dbName: `demo_${randomUUID()}` });
    await Category.createIndexes();
    Object.assign(demo, await serve());
  });
  beforeEach(() => plant(START));
  afterAll(async () => {
    demo.close?.();
    await mongoose.disconnect();
  });
  return demo;
}
