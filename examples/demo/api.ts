/** The HTTP API. It trusts nothing that a page believes about the tree: the plugin checks each change as it makes it. */
import express, { type ErrorRequestHandler, type Response } from 'express';
import mongoose from 'mongoose';
import { ZodError } from 'zod';
import { TreeError } from '../../src/index.js';
import { renames, streamChanges } from './changes.js';
import type { Branch, Item, Refusal, SearchResult } from './contract.js';
import { AddRequest, CountRequest, DeleteRequest, Id, RenameRequest, SearchRequest, TreeRequest } from './contract.js';
import { Category } from './model.js';
import { moves } from './moves.js';

const SMALL_TREE = 50;

type Node = Pick<InstanceType<typeof Category>, '_id' | 'name' | 'treeInfo'>;
type Nested = Node & { children: Nested[] };

function toItem({ _id, name, treeInfo: { nv, dv, snv, sdv, sortKey, childCount } }: Node): Item {
  return { id: `${_id}`, name, key: `${nv}/${dv}`, nextKey: `${snv}/${sdv}`, sortKey, childCount };
}

function toBranch(node: Nested): Branch {
  return { ...toItem(node), children: node.children.map(toBranch) };
}

/** Puts the branches whose ids are given ahead of their siblings, on every level. */
function putFirst(branches: Branch[], ids: Set<string>): Branch[] {
  return branches
    .map((branch) => ({ ...branch, children: putFirst(branch.children, ids) }))
    .sort((a, b) => Number(ids.has(b.id)) - Number(ids.has(a.id)));
}

export const api = express.Router().use(express.json({ limit: '1mb' }), moves);

api.get('/changes', streamChanges);

// The roots and the children of the open nodes, in one query. A POST, because the list can outgrow a URL.
api.post('/tree', async (request, response: Response<Branch[]>) => {
  const { open } = TreeRequest.parse(request.body);
  const isWhole = !open && (await Category.estimatedDocumentCount()) <= SMALL_TREE;
  const filter = isWhole ? {} : { parentId: { $in: [null, ...(open ?? [])] } };
  const roots = await Category.getTree({ filter, lean: true });
  response.json(roots.map(toBranch));
});

api.get('/search', async (request, response: Response<SearchResult>) => {
  const { text, limit } = SearchRequest.parse(request.query);
  const literal = text.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&');
  const [whole, part] = [new RegExp(`^${literal}$`, 'i'), new RegExp(literal, 'i')];
  const find = (name: RegExp | { $regex: RegExp; $not: RegExp }) =>
    Category.find({ name }).sort('nvDivDv').limit(limit).select('treeInfo.path').lean();
  const [exact, others, matchCount] = await Promise.all([
    find(whole),
    find({ $regex: part, $not: whole }),
    Category.countDocuments({ name: part }),
  ]);
  const ids = [...exact, ...others].slice(0, limit).map(({ _id }) => `${_id}`);
  const found = await Category.getTree({ match: { _id: { $in: ids } }, lean: true });
  const exactBranches = new Set(exact.flatMap(({ _id, treeInfo }) => [_id, ...treeInfo.path].map(String)));
  const roots = putFirst(found.map(toBranch), exactBranches);
  response.json({ roots, bestId: ids[0], shownCount: ids.length, matchCount });
});

api.post('/count-below', async (request, response: Response<number>) => {
  const { ids } = CountRequest.parse(request.body);
  response.json(await Category.getDescendantsOf(ids).countDocuments({ _id: { $nin: ids } }));
});

api.post('/nodes', async (request, response: Response<Item>) => {
  const node = await Category.create(AddRequest.parse(request.body));
  response.status(201).json(toItem(node));
});

api.patch('/nodes/:id', async (request, response) => {
  await Category.updateOne({ _id: Id.parse(request.params.id) }, RenameRequest.parse(request.body)).orFail();
  renames.emit('rename');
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
    const problems = error.issues.map(({ path, message }) => `${path.join('.') || 'request'}: ${message}`);
    return refuse(400, 'BAD_REQUEST', problems.join('\n'));
  }
  // Express gives a status to a request that it cannot read.
  if (error.status < 500) return refuse(error.status, 'BAD_REQUEST', error.message);
  console.error(error);
  return refuse(500, 'SERVER_ERROR', 'The server failed. Its terminal says why.');
};

api.use(explain);
