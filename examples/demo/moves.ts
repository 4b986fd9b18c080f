/** Moves and their undoing. Each answers with its entry's number, by which the page can undo it later. */
import { randomUUID } from 'node:crypto';
import express, { type Response } from 'express';
import { type Moved, MoveRequest, UndoRequest } from './contract.js';
import { Category, requestIds } from './model.js';

export const moves = express.Router();

async function report(ids: unknown[], entry?: { seq: number } | null): Promise<Moved> {
  const ancestorIds = await Category.distinct('treeInfo.path', { _id: { $in: ids.map(String) } });
  return { seq: entry?.seq, ancestorIds: ancestorIds.map(String) };
}

moves.post('/move', async (request, response: Response<Moved>) => {
  const { ids, target } = MoveRequest.parse(request.body);
  // The newest entry may be another window's, so this one is found by the id in its `meta`.
  const requestId = randomUUID();
  await requestIds.run(requestId, () => Category.moveMany(ids, target));
  const [entry] = await Category.getHistory({ filter: { 'meta.requestId': requestId }, limit: 1 });
  response.json(await report(ids, entry));
});

moves.post('/undo', async (request, response: Response<Moved>) => {
  const entry = await Category.undoChange(UndoRequest.parse(request.body).seq);
  response.json(await report(entry?.moves?.map(({ id }) => id) ?? [], entry));
});
