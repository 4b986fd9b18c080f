/** The HTTP API. It trusts nothing that a page believes about the tree: the plugin checks each change as it makes it. */
import express, { type ErrorRequestHandler } from 'express';
import mongoose from 'mongoose';
import { prettifyError, ZodError } from 'zod';
import { TreeError } from '../../src/index.js';
import { type Answer, type Body, type Path, requests } from './contract.js';
import { Category } from './model.js';
import { fold } from './names.js';
import { readView } from './view.js';

export const api = express.Router().use(express.json({ limit: '1mb' }));

function route<P extends Path>(path: P, answer: (body: Body<P>) => Promise<Answer<P>>): void {
  api.post(`/${path}`, async (request, response) => {
    response.json(await answer(requests[path].parse(request.body) as Body<P>));
  });
}

/** Makes a change, and returns the numbers by which the page can undo it. */
async function change(work: () => Promise<unknown>): Promise<number[]> {
  const { entries } = await Category.collectChanges(work);
  return entries.map(({ seq }) => seq);
}

const setName = (filter: object, name: string) => Category.updateOne(filter, { name, foldedName: fold(name) }).orFail();

route('tree', readView);
route('count', ({ ids }) => Category.getDescendantsOf(ids).countDocuments({ _id: { $nin: ids } }));
route('move', ({ ids, target }) => change(() => Category.moveMany(ids, target)));
route('delete', ({ ids, onDelete }) => change(() => Category.deleteMany({ _id: { $in: ids } }, { onDelete })));
route('undo', ({ seqs }) => change(() => Category.undoChange(seqs)));

// The old name is part of the filter, so that a rename never overwrites a name that its window has not seen.
route('rename', ({ id, name, oldName }) => change(() => setName({ _id: id, name: { $in: [oldName, name] } }, name)));

// The page chooses the id. If it sends the request again because the answer was lost, the node is not added twice.
route('add', async ({ id, name, parent }) => {
  if (!(await Category.exists({ _id: id }))) return change(() => Category.create({ _id: id, name, parent }));
  await setName({ _id: id }, name);
  const inserts = await Category.getHistory({ node: id, filter: { 'moves.from': { $type: 'null' } }, limit: 1 });
  return inserts.map(({ seq }) => seq);
});

route('restore', ({ id }) =>
  change(() =>
    Category.restoreFromTrash(id).catch((error) => {
      if (error.code !== 'TREE_CONFLICT') throw error;
      // The old parent is gone, so the item comes back as a root.
      return Category.restoreFromTrash(id, { parent: null });
    }),
  ),
);

const explain: ErrorRequestHandler = (error, _request, response, _next) => {
  const refuse = (status: number, code: string, message: string) => response.status(status).json({ code, message });
  if (error instanceof TreeError) return refuse(409, error.code, error.message);
  if (error instanceof mongoose.Error.DocumentNotFoundError) return refuse(404, 'NOT_FOUND', 'No node matches.');
  if (error instanceof ZodError) return refuse(400, 'BAD_REQUEST', prettifyError(error));
  // Express gives a status to a request that it cannot read.
  if (error.status < 500) return refuse(error.status, 'BAD_REQUEST', error.message);
  console.error(error);
  return refuse(500, 'SERVER_ERROR', 'The server failed. Its terminal says why.');
};

api.use(explain);
