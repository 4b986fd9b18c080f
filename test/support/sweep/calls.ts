/** The calls of the sweep. Each has `send`, which makes it, and `apply`, which does to the reference tree what it must. */
import { flat, parse, spell } from '../checker.js';
import { ReferenceTree } from '../reference-tree.js';

/** The two shops stand in the reference tree as its roots. Names are unique in a shop, and both have a `w`. */
export const START = 'A(R(a(x(y),z),b(w),c),S(u(v))),B(T(w2))';
export const nameOf = (id) => id.replace('2', '');
const shop = 'A';

export class Refusal extends Error {}
const refuse = (code) => {
  throw new Refusal(code);
};

export class Shops extends ReferenceTree {
  constructor(text = START) {
    super();
    this.top.children = parse(text);
  }

  /** Items as `{ top, parent, after }`, oldest first. Without the option it is undefined. */
  trash = undefined;

  /** Adds an item for each subtree that an earlier tree has, and this one lacks. */
  trashWhatIsGoneFrom(before) {
    const isGone = (node) => !this.find(node.name);
    const rest = (node) => ({ ...node, children: node.children.filter(isGone).map(rest) });
    for (const parent of before.all.filter((node) => !isGone(node)))
      for (const [index, node] of parent.children.entries())
        if (isGone(node))
          this.trash?.push({ top: rest(node), parent: parent.name, after: parent.children[index - 1]?.name });
  }

  find = (id) => this.all.find(({ name }) => name === id);
  need = (id) => this.find(id) ?? refuse('TREE_NODE_NOT_FOUND');
  shopOf = (node) => this.top.children.find((root) => this.isWithin(node, root));

  put(node, parent, index) {
    if (this.isWithin(parent, node)) refuse('TREE_CYCLE');
    if (index !== undefined) this.insert(node, parent, () => index);
    else this.append(node, parent);
  }

  /** The parent for a node that is, or is to be, in this shop. */
  parentIn(root, id) {
    const parent = id === null ? root : this.need(id);
    return this.shopOf(parent) === root ? parent : refuse('TREE_SCOPE_MISMATCH');
  }

  checkUnique() {
    const names = this.all.map((node) => `${this.shopOf(node).name} ${node.title ?? nameOf(node.name)}`);
    if (new Set(names).size < names.length || new Set(this.all.map(({ name }) => name)).size < names.length)
      refuse('11000');
  }

  toString() {
    const label = ({ name, hits }) => (hits ? `${name}:${hits}` : name);
    const items = (this.trash ?? []).map(({ top }) => spell([top], label)).sort();
    return [spell(this.top.children, label), ...items].join(' ');
  }
}

const node = (Node, _id) => Node.hydrate({ _id, shop });
const nested = ({ name, children }) => ({ _id: name, name: nameOf(name), children: children.map(nested) });
export const input = (text) => parse(text).map(nested);
const nothing = () => undefined;
const count = (field) => (result) => result[field];

/** Has the tree without changing it. */
const look = (name) => ({
  send: (Node) => Node.syncTree([], { scope: { shop: name }, missing: 'keep' }).then(nothing),
  apply: nothing,
});
export const LOOK = [look('A'), look('B')];

const setHits = {
  send: (Node) => Node.updateMany({}, { hits: 100 }).then(nothing),
  apply(tree) {
    for (const each of tree.top.children.flatMap(({ children }) => flat(children))) each.hits = 100;
  },
};

const create = (id, parent, index) => ({
  send: (Node) => {
    const document = new Node({ _id: id, name: id, shop });
    return (index === undefined ? document.set({ parent }).save() : document.moveTo({ parent, index })).then(nothing);
  },
  apply: (tree) => tree.put(Shops.node(id), tree.parentIn(tree.find(shop), parent), index),
});

/** An update of the nodes with these ids, which also raises their hits. */
const update = (method, ids, parent, toShop) => ({
  send: (Node) =>
    Node[method]({ _id: ids }, { parent, ...(toShop && { shop: toShop }), $inc: { hits: 1 } }).then(
      count('matchedCount'),
    ),
  apply(tree) {
    const nodes = tree.all.filter(({ name }) => [ids].flat().includes(name));
    for (const each of nodes) {
      tree.put(each, tree.parentIn(toShop ? tree.find(toShop) : tree.shopOf(each), parent));
      each.hits = (each.hits ?? 0) + 1;
    }
    return nodes.length;
  },
});

const moveTo = (id, parent, index) => ({
  send: (Node) => Node.moveMany([node(Node, id)], { parent, index }).then(nothing),
  apply(tree) {
    const moved = tree.need(id);
    tree.put(moved, tree.parentIn(tree.shopOf(moved), parent), index);
  },
});

const remove = (method, field, values, onDelete = 'cascade') => ({
  send: (Node) => Node[method]({ shop, [field]: values }, { onDelete }).then(count('deletedCount')),
  apply(tree) {
    const nodes = flat(tree.find(shop).children).filter(({ name }) => [values].flat().includes(name));
    tree.remove(nodes, onDelete);
    return nodes.length;
  },
});

const byNameDescending = (parent) => parent.children.sort((a, b) => (a.name < b.name ? 1 : -1));

const sync = (text, titles = {}) => ({
  send(Node) {
    const nodes = input(text);
    for (const each of flat(nodes)) Object.assign(each, { name: titles[each._id] ?? each.name, hits: 7 });
    return Node.syncTree(nodes, { parent: node(Node, 'R'), missing: 'delete' }).then(nothing);
  },
  apply(tree) {
    const [top, children] = [tree.need('R'), parse(text)];
    for (const each of flat(children)) {
      const stored = tree.find(each.name);
      if (stored && !tree.isWithin(stored, top)) refuse('TREE_INVALID_OPTION');
      Object.assign(each, { hits: 7, title: titles[each.name] });
    }
    top.children = children;
  },
});

/** A copy reads its source at one moment, and is stored at a later one. */
const copy = [
  {
    apply(tree) {
      const copied = ({ name, hits, children }) => ({ name: `${name}+`, hits, children: children.map(copied) });
      tree.copied = copied(tree.need('x'));
    },
  },
  {
    send(Node) {
      const transform = (row) => ({ ...row, _id: `${row.name}+`, name: `${row.name}+` });
      return node(Node, 'x').copyTo({ parent: 'S' }, { transform }).then(nothing);
    },
    apply: (tree) => tree.put(tree.copied ?? refuse('TREE_NODE_NOT_FOUND'), tree.need('S')),
  },
];

/** What `beforeMove` writes may stay although its change does not, and it may run again. */
export const FROM_CALLBACK = moveTo('b', 'S', 0);
const fromCallback = { apply: FROM_CALLBACK.apply, isOptional: true };

/** Each is a list of calls that are made at once. One without `send` is a part of the call after it. */
export const CHANGES = {
  'an append': [create('n', 'x')],
  'an append of a root': [create('n', null)],
  'appends at once': [create('n', 'x'), create('m', 'b')],
  'an insert at the front': [create('n', 'R', 0)],
  'an import': [
    {
      send: (Node) => Node.importTree(input('n(m),k'), { parent: node(Node, 'a') }).then(nothing),
      apply: (tree) => void tree.need('a').children.push(...parse('n(m),k')),
    },
  ],
  'an upsert': [
    {
      send: (Node) =>
        Node.updateOne({ _id: 'n', shop }, { parent: 'a', name: 'n', $inc: { hits: 1 } }, { upsert: true }).then(
          nothing,
        ),
      apply: (tree) => tree.put({ ...Shops.node('n'), hits: 1 }, tree.need('a')),
    },
  ],
  'a copy': copy,
  'a move': [update('updateOne', 'a', 'S')],
  'a move to the front': [moveTo('c', 'R', 0)],
  'a move by one place': [
    {
      send: (Node) => node(Node, 'c').moveUp().then(nothing),
      apply(tree) {
        const parent = tree.parentOf(tree.need('c'));
        tree.put(tree.need('c'), parent, Math.max(0, parent.children.indexOf(tree.need('c')) - 1));
      },
    },
  ],
  'a move of keys past 2^53': [moveTo('u', 'R', 1)],
  'a move of several nodes': [update('updateMany', ['x', 'b', 'c'], 'a')],
  'a move to another shop': [update('updateOne', 'a', 'T', 'B')],
  'a move that a descendant makes impossible': [update('updateOne', 'b', 'T', 'B')],
  'a move whose callback moves another node': [
    fromCallback,
    fromCallback,
    { ...moveTo('z', 'c', 0), hasCallback: true },
  ],
  'an edit that repeats the parent': [update('updateOne', 'x', 'a')],
  'edits that repeat the parent': [update('updateMany', ['x', 'z'], 'a')],
  'a sort': [
    {
      send: (Node) => node(Node, 'R').sortChildren('-name').then(nothing),
      apply: (tree) => void byNameDescending(tree.need('R')),
    },
  ],
  'a cascade': [remove('deleteOne', '_id', 'a')],
  'the delete of a leaf': [remove('deleteOne', '_id', 'c')],
  'a delete by ids': [remove('deleteMany', '_id', ['a', 'c'])],
  'a delete by a field': [remove('deleteMany', 'name', ['a', 'c'])],
  'a delete that keeps the children': [remove('deleteMany', '_id', ['a', 'x'], 'reparent')],
  'a delete of descendants': [
    {
      send: (Node) => node(Node, 'a').deleteDescendants().then(nothing),
      apply: (tree) => void tree.need('a').children.splice(0),
    },
  ],
  'the delete of a whole tree': [
    {
      send: (Node) => Node.deleteMany({ shop }).then(count('deletedCount')),
      apply: (tree) => flat(tree.find(shop).children.splice(0)).length,
    },
  ],
  'a merge': [
    {
      send: (Node) => node(Node, 'a').mergeInto(node(Node, 'c')).then(nothing),
      apply(tree) {
        const [merged, target] = [tree.need('a'), tree.need('c')];
        if (tree.isWithin(target, merged)) refuse('TREE_CYCLE');
        target.children.push(...merged.children);
        tree.detach(merged);
      },
    },
  ],
  'a sync': [sync('c,n(x(y))')],
  'a sync of fields alone': [sync('a(x(y),z),b(w),c')],
  'a sync that a unique index refuses': [sync('c,n(x(y))', { n: 'S' })],
  'a rebuild': [
    {
      send: (Node) => Node.rebuildTree({ scope: { shop }, order: '-name' }).then(nothing),
      apply: (tree) => flat([tree.find(shop)]).forEach(byNameDescending),
    },
  ],
};

const restore = (id) => ({
  send: (Node) => Node.restoreFromTrash(id, { scope: { shop } }).then(nothing),
  apply(tree) {
    const item = tree.trash.findLast(({ top }) => top.name === id) ?? refuse('TREE_NODE_NOT_FOUND');
    const parent = tree.find(item.parent);
    if (!parent || tree.shopOf(parent).name !== shop) refuse('TREE_CONFLICT');
    const index = parent.children.findIndex(({ name }) => name === item.after) + 1;
    parent.children.splice(item.after && index === 0 ? parent.children.length : index, 0, item.top);
    tree.trash.splice(tree.trash.indexOf(item), 1);
  },
});

/** Its count is left out, as it may finish what another call has begun. */
const empty = (...ids) => ({
  send: (Node) => Node.emptyTrash({ scope: { shop }, ids }).then(nothing),
  apply(tree) {
    const items = ids.map((id) => tree.trash.findLast(({ top }) => top.name === id));
    tree.trash = tree.trash.filter((item) => !items.includes(item));
  },
});

const ACTION = [create('n', 'x'), moveTo('c', 'S', 0), remove('deleteOne', '_id', 'b')];

/** With a trash. The calls in `first` are made ahead of the trial, and `send` gets the `seq` of their entries. */
export const TRASH_CHANGES = {
  'a restore': [{ ...restore('a'), first: [remove('deleteOne', '_id', 'a')] }],
  'the restore of a leaf': [{ ...restore('c'), first: [remove('deleteOne', '_id', 'c')] }],
  'an emptying of the trash': [{ ...empty('a'), first: [remove('deleteOne', '_id', 'a')] }],
  'an undo of an add, a move and a delete': [
    {
      first: ACTION,
      send: (Node, seqs) => Node.undoChange(seqs, { scope: { shop } }).then(nothing),
      apply(tree) {
        tree.detach(tree.need('n'));
        restore('b').apply(tree);
        tree.put(tree.need('c'), tree.need('R'));
      },
      // Any other rival would be in the undo's way.
      rivals: ['edits fields'],
    },
  ],
};

const rename = (id, name) => ({
  send: (Node) => Node.updateOne({ _id: id }, { name }).then(nothing),
  apply: (tree) => void Object.assign(tree.need(id), { title: name }),
});

/** Plain updates take no lock, so they can take a unique name that a change has freed before anybody settles the change. */
export const SQUATTER = [rename('u', 'a'), rename('v', 'c'), ...LOOK];

/** Each rival makes its calls one after another. */
export const RIVALS = {
  'edits fields': [...LOOK, setHits],
  'deletes, and creates in the freed slots': [
    ...LOOK,
    ...['n', 'c', 'b', 'a'].map((id) => remove('deleteOne', '_id', id)),
    create('E', 'R'),
    create('F', 'E'),
    create('y', 'F'),
    setHits,
  ],
  'moves and shifts': [
    ...LOOK,
    moveTo('x', 'S', 0),
    moveTo('n', 'S', 0),
    create('E', 'R', 0),
    moveTo('b', 'R', 0),
    update('updateOne', 'z', 'w'),
    setHits,
  ],
};

export const TRASH_RIVALS = {
  'restores, and deletes again': [...LOOK, restore('a'), restore('c'), setHits, remove('deleteOne', '_id', 'x')],
  'empties the trash': [...LOOK, empty('a', 'c'), setHits],
};
