/** Random writes of every kind, made to a model and to the reference tree. */
import { expect } from 'vitest';
import { flat, keyOfPlace, spell } from './checker.js';
import { codeOf, times } from './harness.js';
import { seeded } from './random.js';
import { fillSlots, ReferenceTree } from './reference-tree.js';
import { follow, Replica } from './replay.js';
import { storedItems } from './trash.js';

export const RANDOM_FIELDS = { _id: String, hits: Number };

const byName = (a, b) => (a.name < b.name ? -1 : 1);
const naturally = (a, b) => a.name.localeCompare(b.name, 'en', { numeric: true });
const namesOf = (nodes) => nodes.map(({ name }) => name);
const familiesOf = (top) => new Map(flat([top]).map((node) => [node.name, namesOf(node.children)]));

/** The ids that a sync must report, from the names of each node's children before and after it. */
function changesBetween(before, after) {
  const changes = {
    inserted: [],
    moved: [],
    reordered: [],
    deleted: [...before.keys()].filter((id) => !after.has(id)),
  };
  for (const [parent, children] of after) {
    const stayed = (before.get(parent) ?? []).filter((id) => children.includes(id));
    for (const id of children) if (!stayed.includes(id)) changes[before.has(id) ? 'moved' : 'inserted'].push(id);
    changes.reordered.push(...children.filter((id) => stayed.includes(id)).filter((id, rank) => id !== stayed[rank]));
  }
  return changes;
}

/** Each action makes one random write to both trees. Documents hold only an id, as no write may need more. */
function actionsOn(Node, tree, { below, pick, shuffle }, { onDelete, scope, moves, itemsNow }) {
  let count = 0;
  const fresh = () => ReferenceTree.node(`n${below(100)}-${count++}`);
  const fields = ({ name }) => ({ _id: name, name });
  const doc = ({ name }) => Node.hydrate({ _id: name }, { _id: 1 });
  const anyParent = () => (below(6) === 0 ? tree.top : (pick(tree.all) ?? tree.top));
  const some = (limit) => shuffle(tree.all).slice(0, 1 + below(limit));
  const matching = (nodes) => ({ _id: { $in: nodes.map(({ name }) => name) } });
  const indexFrom = (index) => (siblings) => (index < 0 ? Math.max(0, siblings.length + 1 + index) : index);
  const moving = async (nodes, parent, call, inMemory) => {
    if (nodes.some((node) => tree.isWithin(parent, node))) return expect(await codeOf(call)).toBe('TREE_CYCLE');
    await call();
    inMemory();
  };
  /** A stored node, or sometimes a new one. */
  const subject = () => {
    const node = below(3) === 0 ? fresh() : pick(tree.all);
    return [node, tree.all.includes(node) ? doc(node) : new Node(fields(node))];
  };
  const swap = (method, step) => async () => {
    const node = pick(tree.all);
    const parent = tree.parentOf(node);
    const index = Math.max(0, parent.children.indexOf(node) + step);
    await doc(node)[method]();
    tree.insert(node, parent, () => index);
  };

  return {
    async create() {
      const [node, parent] = [fresh(), anyParent()];
      await Node.create({ ...fields(node), parent: parent.name });
      tree.append(node, parent);
    },
    async createRun() {
      const parents = [anyParent(), anyParent()];
      for (let round = 0; round < 3; round++) {
        const [nodes, parent] = [times(1 + below(2), fresh), pick(parents)];
        await Node.create(nodes.map((node) => ({ ...fields(node), parent: parent.name })));
        for (const node of nodes) tree.append(node, parent);
        parents.push(nodes.at(-1));
      }
    },
    async insertMany() {
      const [top, child, other, parent] = [fresh(), fresh(), fresh(), anyParent()];
      await Node.insertMany([
        { ...fields(child), parent: top.name },
        { ...fields(top), parent: parent.name },
        { ...fields(other), parent: parent.name },
      ]);
      for (const [node, under] of [
        [top, parent],
        [child, top],
        [other, parent],
      ])
        tree.append(node, under);
    },
    async importTree() {
      const [top, child, parent] = [fresh(), fresh(), anyParent()];
      await Node.importTree(
        { ...fields(top), children: [fields(child)] },
        { parent: parent.name, scope, saveEach: count % 2 === 0 },
      );
      tree.append(top, parent);
      tree.append(child, top);
    },
    async upsert() {
      const [node, parent] = [fresh(), anyParent()];
      await Node.updateOne({ _id: node.name, parent: parent.name, ...scope }, { name: node.name }, { upsert: true });
      tree.append(node, parent);
    },
    reparent() {
      const [[node, document], parent] = [subject(), anyParent()];
      return moving(
        [node],
        parent,
        () => document.set({ parent: parent.name }).save(),
        () => tree.append(node, parent),
      );
    },
    updateMany() {
      const [nodes, parent] = [some(4), anyParent()];
      const inMemory = () => {
        for (const node of tree.all.filter((each) => nodes.includes(each))) tree.append(node, parent);
      };
      return moving(nodes, parent, () => Node.updateMany(matching(nodes), { parent: parent.name }), inMemory);
    },
    setPosition() {
      const [[node, document], parent] = [subject(), anyParent()];
      // Large positions take the keys across 2^53, in both directions.
      const position = pick([
        1 + below(4),
        1 + below(4),
        9,
        10 ** (3 + below(9)) - 1,
        parent.children.at(-1)?.position ?? 1,
      ]);
      const key = keyOfPlace([...tree.placeOf(parent), position]);
      return moving(
        [node],
        parent,
        () => document.setPosition(...key).save(),
        () => tree.takePosition(node, parent, position),
      );
    },
    toIndex() {
      const [[node, document], parent, index] = [subject(), anyParent(), below(9) - 4];
      const call = () =>
        below(2) ? document.moveTo({ parent: parent.name, index }) : doc(parent).addChild(document, { index });
      return moving([node], parent, parent.name ? call : () => document.moveTo({ parent: null, index }), () =>
        tree.insert(node, parent, indexFrom(index)),
      );
    },
    async beside() {
      const [[node, document], other, side] = [subject(), pick(tree.all), pick(['before', 'after'])];
      if (node === other) return document.moveTo({ [side]: other.name });
      const parent = tree.parentOf(other);
      expect(await document.canMoveTo({ [side]: other.name })).toBe(!tree.isWithin(parent, node));
      const [believed, isChecked] = [anyParent(), below(2) === 0];
      if (believed !== parent)
        expect(await codeOf(() => document.moveTo({ [side]: other.name, parent: believed.name }))).toBe(
          'TREE_CONFLICT',
        );
      const where = (siblings) => siblings.indexOf(other) + (side === 'after' ? 1 : 0);
      return moving(
        [node],
        parent,
        () => document.moveTo({ [side]: other.name, ...(isChecked && { parent: parent.name }) }),
        () => tree.insert(node, parent, where),
      );
    },
    sortedBy() {
      const [[node, document], parent] = [subject(), anyParent()];
      const where = (siblings) => siblings.filter(({ name }) => name < node.name).length;
      return moving(
        [node],
        parent,
        () => document.moveTo({ parent: parent.name, sortedBy: 'name' }),
        () => tree.insert(node, parent, where),
      );
    },
    moveUp: swap('moveUp', -1),
    moveDown: swap('moveDown', 1),
    async sort() {
      const parent = anyParent();
      const collation = below(2) ? { locale: 'en', numericOrdering: true } : undefined;
      await (parent.name
        ? doc(parent).sortChildren('name', { collation })
        : Node.sortRoots('name', { scope, collation }));
      tree.reorder(parent, parent.children.toSorted(collation ? naturally : byName));
    },
    async arrange() {
      const top = anyParent();
      const nodes = shuffle(flat(top.children));
      for (const node of [top, ...nodes]) node.children = [];
      for (const [index, node] of nodes.entries()) {
        node.position = undefined;
        pick([top, ...nodes.slice(0, index)]).children.push(node);
      }
      const nested = ({ name, children }) => ({ _id: name, children: children.map(nested) });
      await Node.arrangeTree(top.children.map(nested), { parent: top.name, scope });
    },
    moveMany() {
      const [nodes, other, index] = [some(4), pick(tree.all), below(9) - 4];
      const block = nodes.filter((node) => !nodes.some((above) => above !== node && tree.isWithin(node, above)));
      const side = pick(['before', 'after', 'parent']);
      const parent = side === 'parent' ? anyParent() : tree.parentOf(other);
      const target = side === 'parent' ? { parent: parent.name, index } : { [side]: other.name };
      const call = async () =>
        expect(
          await Node.moveMany(
            nodes.map(({ name }) => name),
            target,
          ),
        ).toEqual({ movedCount: block.length });
      return moving(block, parent, call, () => {
        const stays = (node) => !block.includes(node);
        const others = parent.children.filter(stays);
        const ahead = parent.children.slice(0, parent.children.indexOf(other) + (side === 'after' ? 1 : 0));
        const byIndex = index < 0 ? Math.max(0, others.length + block.length + index) : index;
        for (const node of block) tree.detach(node);
        tree.reorder(parent, others.toSpliced(side === 'parent' ? byIndex : ahead.filter(stays).length, 0, ...block));
      });
    },
    merge() {
      const [node, target] = [pick(tree.all), pick(tree.all)];
      return moving(
        [node],
        target,
        () => doc(node).mergeInto(target.name),
        () => {
          const event = { node: { _id: node.name }, mergedInto: target.name, reparented: namesOf(node.children) };
          if (Node.$treeSettings().afterMove) expect(moves).toMatchObject([event]);
          tree.detach(node);
          tree.reorder(target, [...target.children, ...node.children]);
        },
      );
    },
    async sync() {
      const [top, missing] = [anyParent(), pick(['keep', 'delete'])];
      const [stored, before] = [flat(top.children), familiesOf(top)];
      const unlisted = stored.filter(() => below(6) === 0).map((node) => [node, tree.parentOf(node)]);
      const nodes = shuffle([
        ...stored.filter((node) => !unlisted.some(([each]) => each === node)),
        ...times(below(3), fresh),
      ]);
      const oldChildren = [top, ...stored].map((node) => [node, node.children]);
      for (const node of [top, ...stored]) node.children = [];
      for (const [index, node] of nodes.entries()) pick([top, ...nodes.slice(0, index)]).children.push(node);
      const nested = (node) => ({ ...fields(node), hits: below(2), children: node.children.map(nested) });
      const [input, rows] = [top.children.map(nested), await Node.find(matching(stored)).lean()];
      const modified = flat(input).filter(({ _id, hits }) => rows.some((row) => row._id === _id && row.hits !== hits));
      const { ids } = await Node.syncTree(input, { parent: top.name, missing, scope, details: true });
      const kept = missing === 'keep' ? unlisted.map(([node]) => node) : [];
      for (const [parent, old] of oldChildren) parent.children = fillSlots(old, parent.children, kept);
      for (const node of stored) node.position = undefined;
      for (const [kind, expected] of Object.entries({
        ...changesBetween(before, familiesOf(top)),
        modified: namesOf(modified),
      }))
        expect(ids[kind].toSorted(), kind).toEqual(expected.toSorted());
    },
    async copy() {
      const [node, parent, suffix] = [
        pick(tree.all.filter((each) => flat([each]).length < 5)),
        anyParent(),
        `+${count++}`,
      ];
      const leftOut = pick([undefined, ...flat([node])]);
      const filter = leftOut && { name: { $ne: leftOut.name } };
      await doc(node).copyTo(
        { parent: parent.name, index: 0 },
        { filter, scope, transform: ({ name }) => fields({ name: name + suffix }) },
      );
      const copyOf = ({ name, children }) => ({
        name: name + suffix,
        children: children.filter((child) => child !== leftOut).map(copyOf),
      });
      tree.insert(copyOf(node), parent, () => 0);
    },
    async remove() {
      const nodes = some(3);
      const call = () => (nodes.length === 1 ? doc(nodes[0]).deleteOne() : Node.deleteMany(matching(nodes)));
      const bereaves = nodes.some((node) => node.children.some((child) => !nodes.includes(child)));
      if (onDelete === 'restrict' && bereaves) return expect(await codeOf(call)).toBe('TREE_HAS_CHILDREN');
      expect((await call()).deletedCount).toBe(nodes.length);
      tree.remove(nodes, onDelete);
    },
    async removeAsAsked() {
      const [node, strategy] = [pick(tree.all), pick(['reparent', 'makeRoots'])];
      await doc(node).deleteOne({ onDelete: strategy });
      tree.remove([node], strategy);
    },
    async deleteDescendants() {
      const node = pick(tree.all.filter((each) => flat([each]).length < 6));
      await doc(node).deleteDescendants();
      node.children = [];
    },
    ...(Node.$treeSettings().trash && {
      async restore() {
        const items = await Node.getTrash({ scope });
        if (items.length === 0) return;
        const [{ node, from }, elsewhere] = [pick(items), below(2) ? anyParent() : undefined];
        const parent = elsewhere ?? [tree.top, ...tree.all].find(({ name }) => name === from.parentId);
        const call = () => Node.restoreFromTrash(node._id, elsewhere && { parent: elsewhere.name });
        if (!parent) return expect(await codeOf(call)).toBe('TREE_CONFLICT');
        const bare = ({ name, children }) => ({ name, children: children.map(bare) });
        const top = bare((await itemsNow()).find(({ id }) => id === node._id));
        await call();
        const index = elsewhere ? 0 : parent.children.findIndex(({ name }) => name === from.afterId) + 1;
        tree.insert(top, parent, ({ length }) => (index || (!elsewhere && from.afterId === null) ? index : length));
      },
    }),
    async rebuild() {
      await Node.rebuildTree();
      for (const parent of [tree.top, ...tree.all])
        for (const [index, child] of parent.children.entries()) child.position = tree.hasGaps ? undefined : index + 1;
    },
  };
}

/** Undoes some entries, which must give the tree as it was, and then undoes that. */
async function undoAndRedo(db, Node, scope, first, shapes, check) {
  let seqs = first;
  for (const shape of shapes) {
    const entry = await Node.undoChange(seqs, { scope });
    expect(`${new Replica(await db.tree(Node))}`).toBe(shape);
    await check();
    // Several entries may cancel out.
    if (!entry && seqs.length > 1 && shapes[0] === shapes[1]) return;
    expect([entry.undoes, await Node.undoChange(seqs, { scope })]).toEqual([seqs, null]);
    seqs = entry.seq;
  }
}

/** Returns what checks that each node that was ever stored is now once in the tree or once in the trash. */
function accountant(db, Node) {
  const ever = new Set();
  return async () => {
    const ids = flat([...(await db.tree(Node)), ...(await storedItems(db, Node))]).map(({ id }) => id);
    for (const id of ids) ever.add(id);
    expect(ids.sort()).toEqual([...ever].sort());
  };
}

/** Compares the two trees after every step, and with them the history, and the events that the model has put into `moves`. */
export async function writeAtRandom(db, Node, { seed, steps, onDelete = 'cascade', moves = [], scope }) {
  const random = seeded(seed);
  const tree = new ReferenceTree({ hasGaps: Node.$treeSettings().gaps });
  const actions = actionsOn(Node, tree, random, { onDelete, scope, moves, itemsNow: () => storedItems(db, Node) });
  const spots = () =>
    new Map(
      [tree.top, ...tree.all].flatMap((parent) =>
        parent.children.map(({ name }, index) => [name, { parentId: parent.name, index }]),
      ),
    );
  const withPosition = (node) => `${node.name}@${node.position ?? node.place.at(-1)}`;

  const { history, trash } = Node.$treeSettings();
  const replay = history && (await follow(db, Node, scope));
  const account = trash ? accountant(db, Node) : () => {};
  /** With a trash, the entries of several steps are undone together. */
  let action;

  // Each action has its turn before any has another.
  const deck = [];
  const nextAction = () => deck.pop() ?? (deck.push(...random.shuffle(Object.keys(actions))) && deck.pop());

  for (let step = 0; step < steps; step++) {
    const name = tree.all.length < 8 ? 'create' : tree.all.length > 45 ? 'remove' : nextAction();
    const [before, shapeBefore] = [spots(), spell(tree.top.children)];
    await actions[name]();
    const stored = await db.tree(Node);
    expect(spell(stored), `step ${step}, ${name}`).toBe(spell(tree.top.children));
    tree.adoptPositions(stored);
    expect(spell(stored, withPosition), `step ${step}, ${name}`).toBe(spell(tree.top.children, withPosition));
    const after = spots();
    for (const { node, from, to } of moves.splice(0)) {
      expect({ from, to }, `step ${step}, ${name}`).toEqual({
        from: before.get(node._id) ?? null,
        to: after.get(node._id) ?? null,
      });
    }
    const entries = replay ? await replay({ mayReload: name === 'rebuild' }) : [];
    await account();
    action ??= { shapeBefore, seqs: [] };
    action.seqs.push(...entries.map(({ seq }) => seq));
    const canUndo = entries.every(({ moves }) => moves?.every(({ from, to }) => trash || (from && to)));
    if (canUndo && trash && random.below(3) > 0) continue;
    const [{ seqs }, shapes] = [action, [action.shapeBefore, spell(stored)]];
    action = undefined;
    if (!canUndo || seqs.length === 0) continue;
    await undoAndRedo(db, Node, scope, seqs.length > 1 ? seqs : seqs[0], shapes, account);
    expect([2, ...(shapes[0] === shapes[1] ? [0] : [])]).toContain((await replay()).length);
    moves.length = 0;
    for (const node of tree.all) node.position = undefined;
    tree.adoptPositions(await db.tree(Node));
  }
  const above = (node) =>
    tree.parentOf(node) === tree.top ? [] : [...above(tree.parentOf(node)), tree.parentOf(node).name];
  const populated = await Node.find().sort('nvDivDv').populate('ancestors').lean();
  expect(populated.map(({ ancestors }) => ancestors.map(({ name }) => name))).toEqual(tree.all.map(above));
  expect(await Node.verifyTree()).toEqual({ ok: true, checked: tree.all.length, problems: [] });
}
