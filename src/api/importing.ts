/** The calls that take a nested tree. */
import { submitOne } from '../changes/submit.js';
import { invalidOption, locate, TreeError } from '../errors.js';
import { type CallOptions, readOptions } from '../model/arguments.js';
import { withContext } from '../model/context.js';
import { type AnyDocument, type AnyModel, isDocument, toNewRow, toRow } from '../model/internals.js';
import { layoutOf } from '../model/open.js';
import { idOf, parentIdFrom, treeNamedBy } from '../model/references.js';
import { settingsOf } from '../model/settings.js';
import type { Tree } from '../store/place.js';
import { type Fields, getPath, withPaths } from '../store/values.js';
import { flatten } from './flatten.js';
import { storedRow } from './stored.js';
import { validatedRows } from './validated.js';

/** The tree of a call that may name a parent. If it names a scope too, the two must agree. */
async function treeUnder(model: AnyModel, call: string, parent: unknown, options: CallOptions): Promise<Tree> {
  const parentId = parentIdFrom(model, parent);
  const layout = layoutOf(model);
  if (parentId === null || !layout.isScoped) return treeNamedBy(model, call, options.scope);
  const tree = layout.treeOf(await storedRow(model, parent, options, 'parent'));
  if (options.scope && treeNamedBy(model, call, options.scope).key !== tree.key) {
    throw new TreeError(
      'TREE_SCOPE_MISMATCH',
      `Node ${parentId} is not in the scope given. Pass the parent or the scope alone.`,
      [parentId],
    );
  }
  return tree;
}

export const importStatics = {
  async importTree(this: AnyModel, nodes: unknown, given?: unknown) {
    const options = readOptions('importTree', given, 'parent', 'scope', 'session');
    const settings = settingsOf(this);
    const { parentField, childrenField } = settings;
    const layout = layoutOf(this);
    const { items, describe } = flatten('importTree', nodes, settings);
    const parentId = parentIdFrom(this, options.parent);
    const tree = await treeUnder(this, 'importTree', options.parent, options);
    const inherits = ([field, value]: [string, unknown]) =>
      value !== null && (parentId === null || field !== this.schema.get('discriminatorKey'));
    const scope = Object.entries(layout.scopeOf(tree)).filter(inherits);
    const ignored = new Set([parentField, 'parent', 'treeInfo', 'nvDivDv', childrenField]);

    const rows = await validatedRows(items, parentId, describe, {
      parentField,
      build: ({ node }) => {
        const source = isDocument(node) ? toRow(node) : node;
        const fields: Fields = {};
        for (const name of Object.keys(source)) if (!ignored.has(name)) fields[name] = source[name];
        const lacking = scope.filter(([field]) => getPath(fields, field) === undefined);
        return new this(lacking.length > 0 ? withPaths(fields, Object.fromEntries(lacking)) : fields) as AnyDocument;
      },
      toRow: toNewRow,
    });
    const stray = layout.isScoped ? rows.findIndex((row) => layout.treeOf(row).key !== tree.key) : -1;
    if (stray >= 0) {
      const id = rows[stray]?._id;
      throw locate(
        new TreeError(
          'TREE_SCOPE_MISMATCH',
          'The node names another scope than the one it is imported into. Leave its scope out.',
          [id],
        ),
        describe(stray),
      );
    }
    const operation = { kind: 'insert', rows, options: {}, describe, needsBuiltTree: true } as const;
    if (rows.length > 0) await withContext(this, options, undefined, (context) => submitOne(context, operation));
    return { insertedCount: rows.length };
  },

  async arrangeTree(this: AnyModel, nodes: unknown, given?: unknown) {
    const options = readOptions('arrangeTree', given, 'parent', 'scope', 'session');
    if (!Array.isArray(nodes)) throw invalidOption('arrangeTree() takes an array of { _id, children }.');
    const { items, describe } = flatten('arrangeTree', nodes, settingsOf(this));
    const entries = items.map(({ node, parent }, index) => {
      try {
        return { id: idOf(this, node), parent };
      } catch (error) {
        throw locate(error, describe(index));
      }
    });
    const parentId = parentIdFrom(this, options.parent);
    // The nodes themselves say which tree is meant.
    const example = parentId === null ? (options.scope || !entries[0] ? null : nodes[0]) : options.parent;
    const likelyTree = await treeUnder(this, 'arrangeTree', example, options);
    await withContext(this, options, undefined, (context) =>
      submitOne(context, { kind: 'arrange', parentId, likelyTree, entries, describe }),
    );
  },
};
