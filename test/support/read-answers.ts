/** Every read, with the answer that a tree in memory gives. It shares no code with src/. */
import { flat, parse, spell } from './checker.js';

const GONE = 'TREE_NODE_NOT_FOUND';
const LEFT = 'TREE_CONFLICT';
const self = { includeSelf: true };

/** A drawn forest for each shop, less the hidden nodes, which must be leaves. */
export function reference(drawings, hidden = []) {
  const nodes = {};
  const visit = (parent) => {
    parent.isLeaf = parent.children.length === 0;
    parent.children = parent.children.filter(({ name }) => !hidden.includes(name));
    for (const node of parent.children) {
      nodes[node.name] = Object.assign(node, { parent, line: [...parent.line, node], top: parent.top ?? parent });
      visit(node);
    }
    return parent;
  };
  const [top] = Object.values(drawings).map((text) => visit({ children: parse(text), line: [] }));
  return { ...nodes, top };
}

const below = (node, levels = Infinity) =>
  flat(node?.children ?? []).filter(({ line }) => line.length - node.line.length <= levels);
const withSelf = (node, levels) => (node ? [node, ...below(node, levels)] : []);
const kids = (node) => node?.children ?? [];
const beside = (list, node, step) => (node && list(node)[list(node).indexOf(node) + step]) ?? [];
const siblings = (node) => node?.parent.children ?? [];
const everyone = (node) => below(node.top);
const after = (list, node) => (list.includes(node) ? list.slice(list.indexOf(node) + 1) : LEFT);
const before = (list, node) => (list.includes(node) ? list.slice(0, list.indexOf(node)) : LEFT);
const first = (list, count) => (list === LEFT ? LEFT : list.slice(0, count));
const backwardsByName = (list) => list.toSorted((a, b) => (a.name < b.name ? 1 : -1));
const pruned = (nodes, keep, level = 0) =>
  keep(nodes, level).map(({ name, children }) => ({ name, children: pruned(children, keep, level + 1) }));
const towards = (name) => (nodes) => nodes.filter((node) => flat([node]).some((each) => each.name === name));
const upTo =
  (...limits) =>
  (nodes, level) =>
    nodes.slice(0, limits[level] ?? limits.at(-1));
const walk = (from, names) => names.reduce((node, name) => kids(node).find((child) => child.name === name), from);

/** The lists that are queries, as `[query, answer]`. `n` has the documents, and `t` the tree in memory. */
export const LISTS = {
  children: [({ n }) => n.m.getChildren(), (t) => kids(t.m)],
  'children with self': [({ n }) => n.m.getChildren(self), (t) => withSelf(t.m, 1)],
  'children after': [({ n }) => n.m.getChildren({ after: n.r }), (t) => after(kids(t.m), t.r)],
  'children before an id': [({ n }) => n.m.getChildren({ before: n.r.id }), (t) => before(kids(t.m), t.r)],
  'a page by name': [
    ({ n }) => n.m.getChildren({ after: n.r }).sort('-name').limit(1),
    (t) => first(after(backwardsByName(kids(t.m)), t.r), 1),
  ],
  descendants: [({ n }) => n.m.getDescendants(), (t) => below(t.m)],
  'descendants of a leaf': [({ n }) => n.n.getDescendants(), (t) => below(t.n)],
  'descendants of a bare document': [({ bare }) => bare.getDescendants(), (t) => below(t.m)],
  'a first page': [({ n }) => n.m.getDescendants(self).limit(3), (t) => first(withSelf(t.m), 3)],
  'a later page': [({ n }) => n.R.getDescendants({ after: n.p }).limit(3), (t) => first(after(below(t.R), t.p), 3)],
  'two levels': [({ n }) => n.A.getDescendants({ maxDepth: 2 }), (t) => below(t.A, 2)],
  leaves: [({ n }) => n.m.getLeaves(), (t) => below(t.m).filter(({ isLeaf }) => isLeaf)],
  'descendants of an id': [({ Node, n }) => Node.getDescendantsOf(n.m.id, self), (t) => withSelf(t.m)],
  'descendants of several': [
    ({ Node, n }) => Node.getDescendantsOf([n.B, n.m]),
    (t) =>
      [...new Set([t.top, t.m?.top ?? t.top])]
        .flatMap((top) => below(top))
        .filter((node) => [...below(t.m), ...below(t.B)].includes(node)),
  ],
  ancestors: [({ n }) => n.m.getAncestors(), (t) => t.m?.line.slice(0, -1) ?? []],
  'ancestors with self': [({ n }) => n.q.getAncestors(self), (t) => t.q?.line ?? []],
  siblings: [({ n }) => n.m.getSiblings(), (t) => siblings(t.m).filter((node) => node !== t.m)],
  'roots after': [({ Node, n, scope }) => Node.getRoots({ scope, after: n.R }), (t) => after(kids(t.top), t.R)],
  'all leaves': [({ Node, scope }) => Node.getLeaves({ scope }), (t) => below(t.top).filter(({ isLeaf }) => isLeaf)],
};

const OTHER_NODES = {
  parent: [({ n }) => n.m.getParent(), (t) => t.m?.line.at(-2) ?? []],
  root: [({ n }) => n.m.getRoot(), (t) => t.m?.line[0] ?? []],
  'next sibling': [({ n }) => n.m.getNextSibling(), (t) => beside(siblings, t.m, 1)],
  'previous sibling': [({ n }) => n.m.getPreviousSibling(), (t) => beside(siblings, t.m, -1)],
  next: [({ n }) => n.q.getNext(), (t) => beside(everyone, t.q, 1)],
  previous: [({ n }) => n.m.getPrevious(), (t) => beside(everyone, t.m, -1)],
  'a sorted find': [({ Node, scope }) => Node.find(scope).sort('nvDivDv'), (t) => below(t.top)],
  'common ancestor': [
    ({ Node, n }) => Node.getCommonAncestor([n.q.id, n.u]),
    (t) => (t.q ? (t.q.line.findLast((node) => t.u.line.includes(node)) ?? []) : GONE),
  ],
  'by path': [
    ({ Node, scope }) => Node.findByPath(['R', 'A', 'm', 'r'], { scope }),
    (t) => walk(t.top, ['R', 'A', 'm', 'r']) ?? [],
  ],
  'by a path that is half true before and half after': [
    ({ Node, scope }) => Node.findByPath(['R', 'A', 'm', 'v'], { scope }),
    (t) => walk(t.top, ['R', 'A', 'm', 'v']) ?? [],
  ],
  'by path from a node': [({ n }) => n.m.findByPath(['p', 'q']), (t) => walk(t.m, ['p', 'q']) ?? []],
};

const TREES = {
  'a whole tree': [({ Node, scope }) => Node.getTree({ scope }), (t) => kids(t.top)],
  'a subtree': [({ n }) => n.m.getTree(), (t) => t.m ?? []],
  'a shallow subtree': [({ n }) => n.m.getTree({ maxDepth: 1 }), (t) => pruned([t.m ?? []].flat(), upTo(9, 9, 0))],
  'a search': [
    ({ Node, scope }) => Node.getTree({ scope, match: { name: 'q' } }),
    (t) => pruned(kids(t.top), towards('q')),
  ],
  'a search below a node': [
    ({ n }) => n.m.getTree({ match: { name: 'q' }, lean: true }),
    (t) => pruned([t.m ?? []].flat(), towards('q')),
  ],
  levels: [({ Node, scope }) => Node.getTree({ scope, levels: [{ limit: 2 }] }), (t) => pruned(kids(t.top), upTo(2))],
  'levels below a node': [
    ({ n }) => n.m.getTree({ levels: [{ limit: 2 }] }),
    (t) => pruned([t.m ?? []].flat(), upTo(2)),
  ],
};

const VALUES = {
  'path names': [({ n }) => n.q.getPathNames(), (t) => t.q?.line.map(({ name }) => name) ?? GONE],
  'outline number': [
    ({ n }) => n.q.getOutlineNumber(),
    (t) => t.q?.line.map((node) => siblings(node).indexOf(node) + 1).join('.') ?? GONE,
  ],
  totals: [
    ({ Node, n }) => Node.getSubtreeTotals([n.A, n.m.id, n.B]).then((all) => all.map(({ count }) => count)),
    (t) => (t.m ? [t.A, t.m, t.B].map((node) => withSelf(node).length) : GONE),
  ],
};

const namesOf = (nodes) => [nodes ?? []].flat().map(({ name }) => name);
const drawn = (nodes) => spell([nodes ?? []].flat());

/** Brings both sides of each read to one form. `finish` may chain on the query first. */
const shownAs = (reads, label, show, finish = (query) => query.then(show)) =>
  Object.entries(reads).map(([name, [read, answer]]) => ({
    name: `${name}${label}`,
    read: (context) => finish(read(context), context),
    answer: (tree) => ([GONE, LEFT].includes(answer(tree)) ? answer(tree) : show(answer(tree))),
  }));

const { 'a page by name': _byName, 'a first page': _first, 'a later page': _later, ...WHOLE_LISTS } = LISTS;
const sortedNames = (nodes) => namesOf(nodes).sort();

export const READS = [
  ...shownAs({ ...LISTS, ...OTHER_NODES }, '', namesOf),
  ...shownAs(TREES, '', drawn),
  ...shownAs(VALUES, '', (value) => value),
  ...shownAs(
    LISTS,
    ', counted',
    (nodes) => nodes.length,
    (query) => query.countDocuments(),
  ),
  ...shownAs(WHOLE_LISTS, ', distinct', sortedNames, async (query) => (await query.distinct('name')).sort()),
];

/** The same lists, as the names of the nodes that a write which is chained on them may touch. */
export const CHAINS = shownAs(LISTS, '', sortedNames, (query, { write }) => write(query));
