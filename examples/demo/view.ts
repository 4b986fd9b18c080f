/** Reads what a window shows: the open part of the tree or the result of a search, and the trash. */
import type { Body, Branch, View } from './contract.js';
import { Category, latestSeq } from './model.js';
import { fold } from './names.js';

const SMALL_TREE = 50;

type Nested = Pick<InstanceType<typeof Category>, '_id' | 'name' | 'treeInfo'> & { children: Nested[] };

function toBranch({ _id, name, treeInfo, children }: Nested): Branch {
  const { nv, dv, snv, sdv, sortKey, childCount } = treeInfo;
  const [key, nextKey] = [`${nv}/${dv}`, `${snv}/${sdv}`];
  return { _id: `${_id}`, name, key, nextKey, sortKey, childCount, children: children.map(toBranch) };
}

/** The roots, the children of the open nodes, and the way to the nodes in `reveal`. A small tree starts out whole. */
async function readOpenPart({ open, reveal }: Body<'tree'>) {
  const isWhole = !open && (await Category.estimatedDocumentCount()) <= SMALL_TREE;
  const ancestorIds = await Category.distinct('treeInfo.path', { _id: { $in: reveal } });
  const filter = isWhole ? {} : { parentId: { $in: [null, ...(open ?? []), ...ancestorIds] } };
  return { roots: (await Category.getTree({ filter, lean: true })).map(toBranch) };
}

/** Puts the branches whose ids are given ahead of their siblings, on every level. */
function putFirst(branches: Branch[], ids: Set<string>): Branch[] {
  return branches
    .map((branch) => ({ ...branch, children: putFirst(branch.children, ids) }))
    .sort((a, b) => Number(ids.has(b._id)) - Number(ids.has(a._id)));
}

async function readMatches(text: string, limit: number) {
  const whole = fold(text);
  const part = new RegExp(whole.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&'));
  const find = (foldedName: string | { $regex: RegExp; $ne: string }) =>
    Category.find({ foldedName }).sort('nvDivDv').limit(limit).select('treeInfo.path').lean();
  const [exact, others, matchCount] = await Promise.all([
    find(whole),
    find({ $regex: part, $ne: whole }),
    Category.countDocuments({ foldedName: part }),
  ]);
  const ids = [...exact, ...others].slice(0, limit).map(({ _id }) => `${_id}`);
  const found = await Category.getTree({ match: { _id: { $in: ids } }, lean: true });
  const exactBranches = new Set(exact.flatMap(({ _id, treeInfo }) => [_id, ...treeInfo.path].map(String)));
  const roots = putFirst(found.map(toBranch), exactBranches);
  return { roots, search: { text, bestId: ids[0], shownCount: ids.length, matchCount } };
}

export async function readView(body: Body<'tree'>): Promise<View> {
  // The number is read first, so a change that comes during the other reads still counts as news for the page.
  const seq = await latestSeq();
  const [tree, items] = await Promise.all([
    body.search ? readMatches(body.search, body.limit) : readOpenPart(body),
    Category.getTrash({ limit: body.limit }),
  ]);
  return { seq, ...tree, trash: items.map(({ node, size }) => ({ id: `${node._id}`, name: node.name, size })) };
}
