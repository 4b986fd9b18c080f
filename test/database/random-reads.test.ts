/** Random reads of random trees, against the same read of a tree in memory. */
import { expect, test } from 'vitest';
import { flat, spell } from '../support/checker.js';
import { codeOf, isStress, mongoose, names, times, useDatabase } from '../support/harness.js';
import { seeded } from '../support/random.js';
import { ReferenceTree } from '../support/reference-tree.js';

const db = useDatabase();
const scope = { shop: 'a' };
const ORDERS = {
  nvDivDv: (nodes) => nodes,
  '-nvDivDv': (nodes) => nodes.toReversed(),
  rank: (nodes) => nodes.toSorted((a, b) => a.rank - b.rank),
  '-rank': (nodes) => nodes.toSorted((a, b) => b.rank - a.rank),
};

/** The children of a node as `getTree` nests them. `depth` counts the levels above them. */
function nested(parent, options, depth = 0) {
  const { levels = [{}], maxDepth = Number.POSITIVE_INFINITY } = options;
  if (depth >= maxDepth) return [];
  const { order = options.order ?? 'nvDivDv', skip = 0, limit } = levels[depth] ?? levels.at(-1);
  return ORDERS[order](parent.children.filter((child) => isShown(child, options, depth + 1)))
    .slice(skip)
    .slice(0, limit)
    .map((child) => ({ name: child.name, children: nested(child, options, depth + 1) }));
}

function isShown(node, options, depth) {
  const { match, filter, maxDepth } = options;
  if (node.isHidden || node.rank === filter?.rank.$ne || depth > maxDepth) return false;
  return !match || node.tag === match.tag || node.children.some((child) => isShown(child, options, depth + 1));
}

test.each(times(isStress ? 40 : 2, (seed) => seed + 1))('seed %i', async (seed) => {
  const { below, pick } = seeded(seed);
  const perhaps = (make) => (below(2) ? make() : undefined);
  const fields = { shop: String, rank: Number, tag: Number, isHidden: Boolean };
  const schema = db.schema({ scope: 'shop', gaps: seed % 2 === 0 }, fields).pre(/^find/, function () {
    this.where({ isHidden: false });
  });
  const Node = await db.compile(schema);
  const Item = await db.compile(new mongoose.Schema({ at: ['ObjectId'], rank: Number, tag: Number }));

  const reference = new ReferenceTree();
  for (let i = 0; i < 60; i++) {
    const own = { _id: new Node()._id, rank: below(4), tag: below(5), isHidden: below(12) === 0 };
    const parents = [reference.top, ...reference.all.slice(0, below(2) ? 4 : undefined)];
    reference.append({ ...ReferenceTree.node(`n${i}`), ...own }, below(8) ? pick(parents) : reference.top);
  }
  await Node.importTree(reference.top.children, { scope });
  await db.plant(Node, 'other(tree)', { shop: 'b' });
  const items = times(50, () => ({
    at: times(below(4), () => pick(reference.all)._id),
    rank: below(9),
    tag: below(5),
  }));
  await Item.insertMany(items);
  const visible = () => reference.all.filter(({ isHidden }) => !isHidden);

  for (let round = 0; round < 30; round++) {
    if (round % 5 === 0) {
      const [node, parent] = [pick(visible()), pick(visible())];
      if (!reference.isWithin(parent, node)) {
        await (await Node.findById(node._id)).moveTo({ parent: parent._id, index: 0 });
        // It goes ahead of the first visible child, unless it is that child.
        const isShownOther = (each) => each !== node && !each.isHidden;
        const first = parent.children.find((each) => each === node || isShownOther(each));
        if (first !== node) reference.insert(node, parent, (others) => (first ? others.indexOf(first) : others.length));
      }
    }
    const node = pick(below(2) ? visible() : visible().filter(({ children }) => children.length > 0));
    const document = await Node.findById(node._id);

    const anOrder = () => perhaps(() => pick(Object.keys(ORDERS)));
    const aLevel = () => ({ order: anOrder(), skip: perhaps(() => below(2)), limit: perhaps(() => below(5)) });
    const options = {
      order: anOrder(),
      levels: perhaps(() => times(1 + below(3), aLevel)),
      match: perhaps(() => ({ tag: below(5) })),
      filter: perhaps(() => perhaps(() => ({ rank: { $ne: below(4) } }))),
      maxDepth: perhaps(() => below(5)),
      lean: below(2) === 0,
    };
    const top = await document.getTree(options);
    expect([spell(await Node.getTree({ ...options, scope })), top && spell([top])], JSON.stringify(options)).toEqual([
      spell(nested(reference.top, options)),
      isShown(node, options, 0) ? spell([{ name: node.name, children: nested(node, options) }]) : null,
    ]);

    const index = visible().indexOf(node);
    const around = [await document.getPrevious(), await document.getNext()];
    expect(around.map((each) => each?.name)).toEqual([visible()[index - 1]?.name, visible()[index + 1]?.name]);

    const promoted = (parent) =>
      parent.children.flatMap((child) =>
        isShown(child, { filter: options.filter }) ? { name: child.name, children: promoted(child) } : promoted(child),
      );
    expect(spell(await Node.getTree({ scope, filter: options.filter, promote: true }))).toBe(
      spell(promoted(reference.top)),
    );

    const numeric = below(2) === 0;
    const byName = (a, b) => a.name.localeCompare(b.name, 'en', { numeric });
    const sorted = (nodes) =>
      nodes.toSorted(byName).map(({ name, children }) => ({ name, children: sorted(children) }));
    const collation = { locale: 'en', numericOrdering: numeric };
    expect(spell(await Node.getTree({ scope, order: 'name', collation }))).toBe(
      spell(sorted(nested(reference.top, {}))),
    );

    const newShop = { shop: `copy ${round}` };
    await document.copyTo({ parent: null }, { scope: newShop, filter: options.filter ?? {} });
    const copied = { name: node.name, children: nested(node, { filter: options.filter }) };
    expect(await db.shape(Node, newShop)).toBe(spell([copied]));

    const [second, includeSelf] = [pick(visible()), below(2) === 0];
    const under = (tops) =>
      reference.all.filter((each) =>
        tops.some((top) => (includeSelf || top !== each) && reference.isWithin(each, top)),
      );
    const [all, read] = pick([
      [reference.top.children, (part) => Node.getRoots({ scope, ...part })],
      [[...(includeSelf ? [node] : []), ...node.children], (part) => document.getChildren({ includeSelf, ...part })],
      [under([node]), (part) => document.getDescendants({ includeSelf, ...part })],
      [under([node, second]), (part) => Node.getDescendantsOf([document, second._id], { includeSelf, ...part })],
    ]);
    const list = all.filter(({ isHidden }) => !isHidden);
    const [after, before] = [perhaps(() => pick(list)), perhaps(() => pick(list))];
    const part = list.slice(list.indexOf(after) + 1, before ? list.indexOf(before) : undefined);
    const edges = { after: after?._id, before: before?._id };
    expect(names(await read(edges).limit(4))).toBe(names(part.slice(0, 4)));
    const stranger = pick(reference.all.filter((each) => !list.includes(each)));
    expect(await codeOf(() => read({ after: stranger._id }))).toBe('TREE_CONFLICT');

    const line = reference.all.filter((each) => reference.isWithin(node, each));
    const found = await Node.findByPath(
      line.map(({ name }) => name),
      { scope, filter: options.filter },
    );
    expect(found?.name).toBe(line.every((each) => isShown(each, { filter: options.filter })) ? node.name : undefined);

    const listed = times(1 + below(6), () => pick(visible()));
    const filter = perhaps(() => ({ tag: below(5) }));
    const from = perhaps(() => ({ from: Item, via: 'at' }));
    const ids = listed.map(({ _id }) => _id);
    expect(await Node.getSubtreeTotals(ids, { filter, sum: 'rank', ...from })).toEqual(
      listed.map((each) => {
        const subtree = flat([each]).filter(({ isHidden }) => !isHidden);
        const all = from ? items.filter(({ at }) => subtree.some(({ _id }) => at.includes(_id))) : subtree;
        const counted = all.filter(({ tag }) => !filter || tag === filter.tag);
        return { _id: each._id, count: counted.length, sum: counted.reduce((sum, { rank }) => sum + rank, 0) };
      }),
    );
  }
});
