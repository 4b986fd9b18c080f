import { AsyncLocalStorage } from 'node:async_hooks';
import { model, Schema } from 'mongoose';
import { withTree } from '../../src/index.js';

/** The request that is making a change. An application would record its user in the same way. */
export const requestIds = new AsyncLocalStorage<string>();

// The demo leaves `gaps` off, so that the keys stay small and a drag shows siblings making room.
const schema = withTree(new Schema({ name: { type: String, required: true } }), {
  history: { meta: () => ({ requestId: requestIds.getStore() ?? null }) },
});

export const Category = model('Category', schema);
