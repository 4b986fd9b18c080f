/** The planner against the reference tree, with no server: an array of rows answers what a plan wants. */
import { expect, test } from 'vitest';
import { readUpdate } from '../../src/engine/plan/edit.js';
import { plan, stepsFor } from '../../src/engine/plan/plan.js';
import { intervalKey, Slice } from '../../src/engine/plan/slice.js';
import { stepsOf } from '../../src/engine/plan/steps.js';
import { Layout } from '../../src/engine/store/layout.js';
import { idAt, spanHolds, treeInfoAt } from '../../src/engine/store/place.js';
import { Statements } from '../../src/engine/write/statements.js';
import { destinations } from '../../src/engine/write/steps.js';
import { checkTree, flat, spell } from '../support/checker.js';
import { seeded } from '../support/random.js';
import { ReferenceTree } from '../support/reference-tree.js';

const layout = new Layout('parentId', [], false);
const settings = {
  layout,
  maxDepth: 256,
  canAbort: true,
  canRetry: true,
  reportsNestings: false,
  reportsMoves: true,
  asksFirst: false,
};
const positionOf = (row) => BigInt(row.treeInfo.sortKey.match(/\d+$/)[0]);

/** Tells no more than it is asked, so that a plan that leans on anything else goes wrong. */
function answer(slice, rows, want) {
  if (want.kind === 'row') return slice.rows.set(`s${want.id}`, rows.get(want.id) ?? null);
  if (want.kind === 'stray') return slice.strays.set(want.tree.key, null);
  const sizeOf = (from, until) =>
    [...rows.values()].filter(({ treeInfo: { sortKey } }) => sortKey >= from && sortKey < until).length;
  if (want.kind === 'size')
    return slice.measured.push({ span: want.span, totals: { count: sizeOf(want.span.from, want.span.until) } });
  if (want.kind === 'query') {
    const [{ $match }, { $limit }] = want.query.pipeline;
    const { $gte, $lt } = $match['treeInfo.sortKey'];
    return slice.answers.set(want.name, [{ size: Math.min(sizeOf($gte, $lt), $limit) }]);
  }
  const { parent, first, last, need, limit, skip = 0 } = want;
  const known = slice.familyOf(parent);
  const isWanted = (row) => row.parentId === idAt(parent) && positionOf(row) >= first && !(positionOf(row) > last);
  const family = [...rows.values()].filter(isWanted).sort((a, b) => Number(positionOf(a) - positionOf(b)));
  if (need === 'count') return known.counts.set(intervalKey(want), family.length);
  if (need === 'rows') slice.add(family);
  const found = (need === 'last' ? family.reverse() : family).slice(skip, skip + (limit ?? 1e9)).map(positionOf);
  for (const position of found) known.positions.add(position);
  const [from, to] = [skip ? found[0] : undefined, found.length === limit ? found.at(-1) : undefined];
  return known.read.push(
    need === 'last' ? { first: to ?? first, last: from ?? last } : { first: from ?? first, last: to ?? last },
  );
}

function planOn(rows, operations, gaps) {
  const slice = new Slice();
  for (const operation of operations) {
    const row = rows.get(operation.filter?._id);
    slice.matches.set(operation, row ? [row] : []);
    slice.add(row ? [row] : []);
  }
  for (;;) {
    const planned = plan(slice, operations, { ...settings, gaps });
    const wants = [...slice.wants.values()];
    if (wants.length === 0) return planned;
    slice.wants.clear();
    for (const want of wants) answer(slice, rows, want);
  }
}

/** What the server does with the callers' own writes and with the steps. */
function write(rows, planned) {
  const [{ rowNow }, steps, placed] = [new Statements(planned.draft, 8), stepsFor(planned), new Set()];
  for (const { kind, row, node } of planned.effects.flatMap(({ writes }) => writes)) {
    if (kind === 'delete') rows.delete(row._id);
    if (kind === 'insert' || kind === 'move') placed.add(rows.set(row._id, rowNow(row, node)).get(row._id));
  }
  const destinationOf = destinations(stepsOf(steps, 'relocate'));
  for (const row of [...rows.values()].filter((each) => !placed.has(each))) {
    const node = layout.nodeOf(row);
    const place = destinationOf(node);
    rows.set(row._id, { ...row, parentId: place.ids.at(-2) ?? null, treeInfo: treeInfoAt(place, node.childCount, 8) });
    if (stepsOf(steps, 'remove').some(({ span }) => spanHolds(span, node))) rows.delete(row._id);
  }
  for (const { id, by } of stepsOf(steps, 'count')) rows.get(id).treeInfo.childCount += by;
}

/** A random operation, carried out on the reference tree, with the refusal or the move that it must give. */
function randomOperation(tree, { below, pick }, name, { onDelete, isWide }) {
  const spotOf = (node) => ({ parentId: tree.parentOf(node).name, index: tree.parentOf(node).children.indexOf(node) });
  const { all } = tree;
  const node = all.length < 5 || below(3) === 0 ? ReferenceTree.node(name) : pick(all);
  const [isNew, filter] = [!all.includes(node), { _id: node.name }];
  const from = isNew ? null : spotOf(node);
  if (!isNew && below(isWide ? 12 : 4) === 0) {
    const operation = { kind: 'delete', method: 'deleteOne', filter, options: {}, onDelete };
    if (onDelete === 'restrict' && node.children.length > 0) return { operation, refusal: 'TREE_HAS_CHILDREN' };
    tree.remove([node], onDelete);
    return { operation, move: { from, to: null } };
  }
  const other = pick(all.filter((each) => each !== node));
  const kind = other ? pick(['index', 'index', 'before', 'after', ...(isNew ? [] : ['up', 'down'])]) : 'index';
  const under = isWide || below(5) === 0 || !other ? tree.top : other;
  const parent = kind === 'index' ? under : tree.parentOf(kind === 'up' || kind === 'down' ? node : other);
  const index = isWide ? below(1200) - 600 : below(9) - 4;
  const target = { index: { kind, index, parentId: parent.name }, up: { kind }, down: { kind } }[kind] ?? {
    kind,
    id: other.name,
  };
  const operation = isNew
    ? { kind: 'insert', rows: [{ _id: name, name }], options: {}, target }
    : {
        kind: 'update',
        method: 'updateOne',
        filter,
        options: {},
        edit: readUpdate(layout, { $set: { seen: 1 } }),
        target,
      };
  if (tree.isWithin(parent, node)) return { operation, refusal: 'TREE_CYCLE' };
  const where = {
    index: (siblings) => (index < 0 ? Math.max(0, siblings.length + 1 + index) : index),
    before: (siblings) => siblings.indexOf(other),
    after: (siblings) => siblings.indexOf(other) + 1,
    up: () => Math.max(0, from.index - 1),
    down: () => from.index + 1,
  };
  tree.insert(node, parent, where[kind]);
  const to = spotOf(node);
  return { operation, move: from?.parentId === to.parentId && from?.index === to.index ? undefined : { from, to } };
}

const STRATEGIES = ['cascade', 'reparent', 'makeRoots', 'restrict'];

test.each(Array.from({ length: 40 }, (_, seed) => [seed, STRATEGIES[seed % 4], seed >= 38]))(
  'seed %i, onDelete %s: a batch gives the tree, the refusals and the events of its operations one by one',
  (seed, onDelete, isWide) => {
    const [random, tree, rows] = [seeded(seed), new ReferenceTree(), new Map()];
    for (let index = 0; index < (isWide ? 550 : 0); index++) {
      const operation = { kind: 'insert', rows: [{ _id: `w${index}`, name: `w${index}` }], options: {} };
      const planned = planOn(rows, [operation]);
      const [{ row, node }] = planned.effects[0].writes;
      rows.set(row._id, new Statements(planned.draft, 4).rowNow(row, node));
      tree.append(ReferenceTree.node(row._id), tree.top);
    }
    let largest = 0;
    for (let round = 0; round < (isWide ? 8 : 25); round++) {
      const batch = Array.from({ length: 1 + random.below(15) }, (_, i) =>
        randomOperation(tree, random, `n${round}.${i}`, { onDelete, isWide }),
      );
      while (batch.length > 0) {
        const planned = planOn(
          rows,
          batch.map(({ operation }) => operation),
          seed % 3 === 0 && round % 5 > 0,
        );
        const expected = batch.splice(0, planned.effects.length).map(({ refusal, move }) => ({ refusal, move }));
        const found = planned.effects.map(({ refusal, moves: [move] }) => ({
          refusal: refusal?.code,
          move: move && { from: move.from, to: move.to },
        }));
        expect(found).toEqual(expected);
        write(rows, planned);
        largest = Math.max(largest, expected.length);
      }
      const stored = checkTree([...rows.values()]);
      expect([spell(stored), flat(stored).length]).toEqual([spell(tree.top.children), rows.size]);
    }
    expect(largest).toBeGreaterThan(4);
  },
);
