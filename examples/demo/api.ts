/** The HTTP API. It trusts nothing that a page believes about the tree: the plugin checks each change as it makes it. */
import express, { type ErrorRequestHandler, type Response } from 'express';
import mongoose from 'mongoose';
import { ZodError } from 'zod';
import { TreeError } from '../../src/index.js';
import type { Branch, Details, Item, Refusal, SearchResult } from './contract.js';
import { AddRequest, DeleteRequest, Id, MoveRequest, RenameRequest, SearchRequest, TreeRequest } from './contract.js';
import { Category } from './model.js';

const SMALL_TREE = 50;
const MATCHES_SHOWN = 100;

type Node = Pick<InstanceType<typeof Category>, '_id' | 'name' | 'treeInfo'>;
type Nested = Node & { children: Nested[] };

function toItem({ _id, name, treeInfo: { nv, dv, childCount } }: Node): Item {
  return { id: `${_id}`, name, key: `${nv}/${dv}`, childCount };
}

function toBranch(node: Nested): Branch {
  return { ...toItem(node), children: node.children.map(toBranch) };
}

export const api = express.Router().use(express.json({ limit: '1mb' }));

// The roots and the children of the open nodes, in one query. A POST, because the list can outgrow a URL.
api.post('/tree', async (request, response: Response<Branch[]>) => {
  const { open } = TreeRequest.parse(request.body);
  const isWhole = !open && (await Category.estimatedDocumentCount()) <= SMALL_TREE;
  const filter = isWhole ? {} : { parentId: { $in: [null, ...(open ?? [])] } };
  const roots = await Category.getTree({ filter, lean: true });
  response.json(roots.map(toBranch));
});

api.get('/search', async (request, response: Response<SearchResult>) => {
  const { text } = SearchRequest.parse(request.query);
  const filter = { name: new RegExp(text.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&'), 'i') };
  const [shown, matchCount] = await Promise.all([
    Category.find(filter).sort('nvDivDv').limit(MATCHES_SHOWN).select('_id').lean(),
    Category.countDocuments(filter),
  ]);
  const roots = await Category.getTree({ match: { _id: { $in: shown.map(({ _id }) => _id) } }, lean: true });
  response.json({ roots: roots.map(toBranch), shownCount: shown.length, matchCount });
});

api.get('/nodes/:id', async (request, response: Response<Details>) => {
  const node = await Category.findById(Id.parse(request.params.id))
    .populate<{ ancestors: Node[] }>('ancestors')
    .orFail();
  const { snv, sdv, sortKey } = node.treeInfo;
  response.json({ ...toItem(node), ancestors: node.ancestors.map(toItem), nextKey: `${snv}/${sdv}`, sortKey });
});

api.post('/nodes', async (request, response: Response<Item>) => {
  const node = await Category.create(AddRequest.parse(request.body));
  response.status(201).json(toItem(node));
});

api.patch('/nodes/:id', async (request, response) => {
  await Category.updateOne({ _id: Id.parse(request.params.id) }, RenameRequest.parse(request.body)).orFail();
  response.status(204).end();
});

api.post('/move', async (request, response) => {
  const { ids, target } = MoveRequest.parse(request.body);
  await Category.moveMany(ids, target);
  response.status(204).end();
});

api.post('/delete', async (request, response) => {
  const { ids, onDelete } = DeleteRequest.parse(request.body);
  await Category.deleteMany({ _id: { $in: ids } }, { onDelete });
  response.status(204).end();
});

const explain: ErrorRequestHandler = (error, _request, response: Response<Refusal>, _next) => {
  const refuse = (status: number, code: string, message: string) => response.status(status).json({ code, message });
  if (error instanceof TreeError) return refuse(409, error.code, error.message);
  if (error instanceof mongoose.Error.DocumentNotFoundError) return refuse(404, 'NOT_FOUND', 'No node has this id.');
  if (error instanceof ZodError) {
    const problems = error.issues.map(({ path, message }) => `${message} (${path.join('.') || 'request'}).`);
    return refuse(400, 'BAD_REQUEST', problems.join(' '));
  }
  // Express gives a status to a request that it cannot read.
  if (error.status < 500) return refuse(error.status, 'BAD_REQUEST', error.message);
  console.error(error);
  return refuse(500, 'SERVER_ERROR', 'The server failed. Its terminal says why.');
};

api.use(explain);
