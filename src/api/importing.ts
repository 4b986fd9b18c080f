import { submitOne } from '../changes/submit.js';
import { OF_WRITES, passedOn, readOptions } from '../model/arguments.js';
import { withContext } from '../model/context.js';
import { type AnyModel, saveDocument } from '../model/internals/index.js';
import { openStore } from '../model/open.js';
import { parentIdFrom, sessionFor, sessionOption } from '../model/references.js';
import { Reader } from '../store/reader.js';
import { readNested } from './input/flatten.js';
import { assertInTree, newNodeMaker } from './input/new-nodes.js';
import { saveEach, validatedRows } from './input/validated.js';
import { treeAround } from './stored.js';

export const importStatics = {
  async importTree(this: AnyModel, nodes: unknown, given?: unknown) {
    const options = readOptions('importTree', given, 'parent', 'saveEach', 'scope', ...OF_WRITES);
    const input = readNested(this, 'importTree', nodes, options);
    const { items, describe } = input;
    const tree = await treeAround(this, 'importTree', options.parent, options);
    const maker = newNodeMaker(this, input, tree, parentIdFrom(this, options.parent));
    if (options.saveEach) {
      await new Reader(await openStore(this), sessionFor(this, options)).requireBuilt([tree]);
      await saveEach(items, maker, (document) => {
        assertInTree(this, document, tree);
        return saveDocument(document, { ...sessionOption(options), ...passedOn(options) });
      });
    } else if (items.length > 0) {
      const rows = await validatedRows(items, maker);
      const operation = { kind: 'insert', rows, options: {}, describe, needsBuiltTree: true } as const;
      await withContext(this, options, undefined, (context) => submitOne(context, operation));
    }
    return { insertedCount: items.length };
  },
};
