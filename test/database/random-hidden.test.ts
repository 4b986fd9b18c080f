/** Random writes among hidden nodes, against a tree in memory. */
import { createRequire } from 'node:module';
import softDelete from 'mongoose-delete';
import { expect, test } from 'vitest';
import { flat, spell } from '../support/checker.js';
import { codeOf, isStress, mongoose, times, useDatabase } from '../support/harness.js';
import { seeded } from '../support/random.js';
import { fillSlots, ReferenceTree } from '../support/reference-tree.js';

const db = useDatabase();
const HIDERS = {
  'a hook': (schema) =>
    schema.add({ deleted: Boolean }).pre('find', function () {
      this.where({ deleted: { $ne: true } });
    }),
  // It loads the package named `mongoose` itself.
  ...(mongoose === createRequire(import.meta.url)('mongoose') && {
    'mongoose-delete': (schema) => schema.plugin(softDelete, { overrideMethods: 'all' }),
  }),
};
const shown = (nodes) => nodes.filter(({ deleted }) => !deleted);
const fields = ({ name }) => ({ _id: name, name });

function actionsOn(Node, tree, { below, pick, shuffle }) {
  let count = 0;
  const fresh = () => ReferenceTree.node(`n${count++}`);
  const doc = ({ name }) => Node.hydrate({ _id: name }, { _id: 1 });
  const anyParent = () => (below(5) === 0 ? tree.top : pick(tree.all));
  const refused = async (code, call) => void expect(await codeOf(call)).toBe(code);
  /** `named` are the nodes that the call names by id. */
  async function placing(named, node, parent, call, inMemory) {
    if (named.some(({ deleted }) => deleted)) return refused('TREE_NODE_NOT_FOUND', call);
    if (tree.isWithin(parent, node)) return refused('TREE_CYCLE', call);
    await call();
    inMemory();
  }
  /** Gives a node this index among the visible children. Where it goes among hidden ones is the plugin's choice. */
  function toIndex(node, parent, index) {
    tree.insert(node, parent, (others) => {
      const next = shown(others)[index < 0 ? Math.max(0, shown(others).length + 1 + index) : index];
      return next ? others.indexOf(next) : others.length;
    });
    return node;
  }

  return {
    async hide() {
      const node = pick(tree.all);
      node.deleted = below(3) > 0 && shown(tree.all).length > 6;
      await db.collection(Node).updateOne({ _id: node.name }, { $set: { deleted: node.deleted } });
    },
    create() {
      const [node, parent] = [fresh(), anyParent()];
      return placing(
        [parent],
        node,
        parent,
        () => Node.create({ ...fields(node), parent: parent.name }),
        () => tree.append(node, parent),
      );
    },
    update() {
      const [node, parent] = [pick(shown(tree.all)), anyParent()];
      const call = () => Node.updateOne({ _id: node.name }, { parent: parent.name });
      return placing(parent.children.includes(node) ? [] : [parent], node, parent, call, () =>
        tree.append(node, parent),
      );
    },
    async toIndex() {
      const [node, parent, index] = [pick(tree.all), anyParent(), below(7) - 3];
      let free;
      await placing(
        [node, parent],
        node,
        parent,
        () => Node.moveMany([node.name], { parent: parent.name, index }),
        () => {
          free = toIndex(node, parent, index);
        },
      );
      return free;
    },
    async beside() {
      const [node, other] = shuffle(tree.all);
      const inMemory = () => tree.insert(node, tree.parentOf(other), (others) => others.indexOf(other) + 1);
      await placing([other], node, tree.parentOf(other), () => doc(node).moveTo({ after: other.name }), inMemory);
    },
    async swap() {
      const [node, step] = [pick(shown(tree.all)), pick([-1, 1])];
      const parent = tree.parentOf(node);
      await doc(node)[step < 0 ? 'moveUp' : 'moveDown']();
      return toIndex(node, parent, Math.max(0, shown(parent.children).indexOf(node) + step));
    },
    copy() {
      const [node, parent, suffix] = [
        pick(shown(tree.all).filter((each) => flat([each]).length < 6)),
        anyParent(),
        `+${count++}`,
      ];
      if (!node) return undefined;
      const copyOf = ({ name, children }) => ({ name: name + suffix, children: shown(children).map(copyOf) });
      const call = () =>
        doc(node).copyTo({ parent: parent.name }, { transform: ({ name }) => fields({ name: name + suffix }) });
      return placing([parent], fresh(), parent, call, () => tree.append(copyOf(node), parent));
    },
    async remove() {
      const [node, withHidden] = [pick(tree.all), below(3) === 0];
      const call = () => Node.deleteOne({ _id: node.name }, { withHidden });
      if (!withHidden && flat(node.children).some(({ deleted }) => deleted)) return refused('TREE_HAS_CHILDREN', call);
      await call();
      tree.remove([node], 'cascade');
    },
    async sync() {
      const top = pick([tree.top, ...shown(tree.all)]);
      const [dropped, ...listed] = shuffle(shown(top.children));
      listed.splice(below(listed.length + 1), 0, fresh());
      const nested = (node) => ({ ...fields(node), children: shown(node.children).map(nested) });
      const call = () => Node.syncTree(listed.map(nested), { parent: top.name, missing: 'delete' });
      if (dropped && flat([dropped]).some(({ deleted }) => deleted)) return refused('TREE_HAS_CHILDREN', call);
      await call();
      top.children = fillSlots(
        top.children,
        listed,
        top.children.filter(({ deleted }) => deleted),
      );
    },
    async read() {
      const node = pick(shown(tree.all));
      const line = tree.all.filter((each) => tree.isWithin(node, each));
      const document = await Node.findById(node.name);
      expect((await Node.getSubtreeTotals(node.name))[0].count).toBe(shown(flat([node])).length);
      if (line.some(({ deleted }) => deleted)) return refused('TREE_NODE_NOT_FOUND', () => document.getPathNames());
      expect(await document.getPathNames()).toEqual(line.map(({ name }) => name));
      const ranks = line.map((each) => shown(tree.parentOf(each).children).indexOf(each) + 1);
      expect(await document.getOutlineNumber()).toBe(ranks.join('.'));
    },
  };
}

test.each(Object.keys(HIDERS).flatMap((hider) => times(isStress ? 10 : 1, (seed) => [hider, seed + hider.length])))(
  'through %s, seed %i',
  async (hider, seed) => {
    const Node = await db.compile(HIDERS[hider](db.schema({}, { _id: String })));
    const [tree, random] = [new ReferenceTree(), seeded(seed)];
    const actions = actionsOn(Node, tree, random);
    for (let step = 0; step < 250; step++) {
      while (shown(tree.all).length < 8) {
        const [node, parent] = [
          ReferenceTree.node(`s${step}-${tree.all.length}`),
          random.pick([tree.top, ...tree.all]),
        ];
        await Node.create([{ ...fields(node), parent: parent.name }], { withHidden: true });
        tree.append(node, parent);
      }
      const name = tree.all.length > 30 ? 'remove' : random.pick(['hide', ...Object.keys(actions)]);
      const free = await actions[name]();
      const stored = await db.tree(Node);
      if (free) {
        const parent = tree.parentOf(free);
        const order = (flat(stored).find((each) => each.name === parent.name)?.children ?? stored).map(
          (each) => each.name,
        );
        const visibleOrder = shown(parent.children);
        tree.insert(free, parent, () => order.indexOf(free.name));
        expect(shown(parent.children), `step ${step}, ${name}`).toEqual(visibleOrder);
      }
      expect(spell(stored), `step ${step}, ${name}`).toBe(spell(tree.top.children));
    }
  },
);
