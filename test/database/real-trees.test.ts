import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { describe, expect, test } from 'vitest';
import { readTreeFile } from '../../src/cli/files/index.js';
import { flat } from '../support/checker.js';
import { isStress, stagesOf, useDatabase } from '../support/harness.js';

const db = useDatabase();
const folder = process.env.TREE_DATA_DIR;
const ids = (nodes) => nodes.map((node) => node._id ?? node.id).join();
const rowsOf = (nodes, parent = null) =>
  nodes.flatMap(({ code, name, children }) => [{ id: code, parent, name }, ...rowsOf(children, code)]);

// They are slow, and what they exercise lies below Mongoose, so only the stress run repeats them on each version.
const isWanted = isStress || process.env.TREE_MONGOOSE === 'mongoose';

describe.runIf(folder && isWanted)('the real trees in TREE_DATA_DIR', () => {
  test.each([
    ['shopify-categories', { defeatsDoubles: false, beyondSafe: 0 }],
    ['glottolog-languages', { defeatsDoubles: true, beyondSafe: 6 }],
    ['spring-boot-files', { defeatsDoubles: true, beyondSafe: 0 }],
  ])('%s keeps its order through a load, an export, an import and large moves', async (file, facts) => {
    const rows = rowsOf((await readTreeFile(join(folder, `${file}.jsonl.gz`))).nodes);
    const Node = await db.model({}, { _id: String });
    const inOrder = (Model) => Model.find().sort('nvDivDv').select('_id').lean();
    await Node.insertMany(rows.map(({ id, parent, name }) => ({ _id: id, parentId: parent, name })));

    const roots = await db.tree(Node);
    const infos = flat(roots).map(({ doc }) => doc.treeInfo);
    expect({
      defeatsDoubles: new Set(infos.map(({ nvDivDv }) => nvDivDv)).size < rows.length,
      beyondSafe: infos.filter(({ snv }) => typeof snv === 'string').length,
    }).toEqual(facts);
    expect(ids(await inOrder(Node))).toBe(ids(rows));
    expect(await stagesOf(inOrder(Node))).not.toContain('SORT');
    const pages = [];
    for (let skip = 0; skip < rows.length; skip += 2500) pages.push(...(await inOrder(Node).skip(skip).limit(2500)));
    expect(ids(pages)).toBe(ids(rows));

    const Copy = await db.model({}, { _id: String });
    const exported = JSON.stringify(await Node.getTree({ lean: true }));
    expect(await Copy.importTree(JSON.parse(exported))).toEqual({ insertedCount: rows.length });
    const withoutStamps = (json) => JSON.parse(json, (key, value) => (key === 'stamp' ? undefined : value));
    expect(
      isDeepStrictEqual(withoutStamps(JSON.stringify(await Copy.getTree({ lean: true }))), withoutStamps(exported)),
    ).toBe(true);
    await Copy.collection.drop();

    // A large subtree goes below the deepest node of the largest, which then goes to the front.
    const [largest, second] = roots.toSorted((a, b) => flat([b]).length - flat([a]).length);
    const deepest = flat([largest]).reduce((a, b) => (b.place.length > a.place.length ? b : a));
    await Node.updateOne({ _id: second.id }, { parent: deepest.id });
    await (await Node.findById(largest.id)).setPosition(1, 1).save();
    deepest.children.push(second);
    const expected = ids(flat([largest, ...roots.filter((root) => root !== largest && root !== second)]));
    expect(ids(await inOrder(Node))).toBe(expected);
    expect(ids(flat(await db.tree(Node)))).toBe(expected);
    await Node.collection.drop();
  });
});
