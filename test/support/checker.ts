/** Checks stored documents against the format. It shares no code with src/, and gets its keys another way. */
import assert from 'node:assert/strict';

/** The continued fraction [a; 1, b, 1, c] of a place, evaluated from the inside out. */
export function keyOfPlace(place) {
  const terms = place.flatMap((position) => [1n, BigInt(position)]).slice(1);
  return terms.reduceRight(([n, d], term) => [term * n + d, n], [1n, 0n]);
}

const stored = (term) => (term > 2n ** 53n - 1n ? `${term}` : Number(term));

/** A decimal with digits to spare, which the language then rounds correctly. */
export const asDouble = (nv, dv) => Number(`${(nv * 10n ** 80n) / dv}1e-81`);

/** Throws unless the documents are one sound tree. Returns its roots as `{ id, name, place, doc, children }`. */
export function checkTree(docs, parentField = 'parentId') {
  const families = new Map();
  for (const doc of docs) {
    assert.ok(doc.treeInfo, `${doc.name} has no treeInfo`);
    assert.notEqual(doc[parentField], undefined, `${doc.name} has no parent field`);
    const key = doc[parentField] === null ? null : `${doc[parentField]}`;
    if (!families.get(key)?.push(doc)) families.set(key, [doc]);
  }
  const inOrder = [];
  const visit = (parent) => {
    const { nv = 0, snv = 1 } = parent?.doc.treeInfo ?? {};
    const positioned = (families.get(parent?.id ?? null) ?? []).map((doc) => ({
      doc,
      position: (BigInt(doc.treeInfo.nv) - BigInt(nv)) / BigInt(snv),
    }));
    positioned.sort((a, b) => Number(a.position - b.position));
    return positioned.map(({ doc, position }, index) => {
      assert.ok(position > (positioned[index - 1]?.position ?? 0n), `${doc.name} has a duplicate or impossible key`);
      const place = [...(parent?.place ?? []), position];
      const path = parent ? [...parent.path, parent.doc._id] : [];
      const node = { id: `${doc._id}`, name: doc.name, place, path, doc, children: [] };
      inOrder.push(doc);
      node.children = visit(node);
      const [n, d] = keyOfPlace(place);
      const [sn, sd] = keyOfPlace([...place.slice(0, -1), position + 1n]);
      const { sortKey, stamp: _, ...info } = doc.treeInfo;
      const right = { nv: stored(n), dv: stored(d), snv: stored(sn), sdv: stored(sd), nvDivDv: asDouble(n, d) };
      assert.deepEqual(info, { ...right, path, depth: path.length, childCount: node.children.length });
      assert.ok(sortKey.startsWith(parent?.doc.treeInfo.sortKey ?? ''), `${doc.name} is outside its parent's sort key`);
      return node;
    });
  };
  const roots = visit(undefined);
  assert.equal(inOrder.length, docs.length, 'some nodes are orphans or in a cycle');
  for (const [index, doc] of inOrder.entries()) {
    assert.ok(doc.treeInfo.sortKey > (inOrder[index - 1]?.treeInfo.sortKey ?? ''), `${doc.name} sorts out of order`);
  }
  return roots;
}

/** Spells nested nodes as `R(a,b(x))`. */
export function spell(nodes, label = (node) => node.name) {
  return nodes.map((node) => label(node) + (node.children?.length ? `(${spell(node.children, label)})` : '')).join(',');
}

/** The reverse of `spell`. */
export function parse(text) {
  const open = [{ children: [] }];
  for (const [token] of text.matchAll(/[()]|[^(),\s]+/g)) {
    if (token === '(') open.push(open.at(-1).children.at(-1));
    else if (token === ')') open.pop();
    else open.at(-1).children.push({ name: token, children: [] });
  }
  return open[0].children;
}

export function flat(nodes) {
  const all = [];
  const visit = (node) => all.push(node) && node.children?.forEach(visit);
  nodes.forEach(visit);
  return all;
}
