/** Turns nodes of nested input into documents. */
import { TreeError } from '../../errors.js';
import { type AnyDocument, type AnyModel, isDocument, toNewRow, toRow } from '../../model/internals/index.js';
import { layoutOf } from '../../model/open.js';
import { fieldOf } from '../../model/references.js';
import { settingsOf } from '../../model/settings.js';
import type { Tree } from '../../store/place.js';
import { type Fields, getPath, withPaths } from '../../store/values.js';
import type { Flat } from './flatten.js';
import type { Maker } from './validated.js';

/** What reads a node of nested input without the fields that its nesting stands for. */
export function ownFieldsReader(model: AnyModel, ...others: string[]): (node: Fields) => Fields {
  const { parentField, childrenField } = settingsOf(model);
  const ignored = new Set([parentField, 'parent', 'treeInfo', 'nvDivDv', childrenField, ...others]);
  return (node) => {
    const source = isDocument(node) ? toRow(node) : node;
    const fields: Fields = {};
    for (const name of Object.keys(source)) if (!ignored.has(name)) fields[name] = source[name];
    return fields;
  };
}

export function assertInTree(model: AnyModel, document: AnyDocument, tree: Tree): void {
  const layout = layoutOf(model);
  if (!layout.isScoped || layout.treeWith(layout.scopeFields.map((field) => fieldOf(document, field))).key === tree.key)
    return;
  const message = 'The node names another scope than the one it is imported into. Leave its scope out.';
  throw new TreeError('TREE_SCOPE_MISMATCH', message, [fieldOf(document, '_id')]);
}

/** Makes new nodes of nested input, with the scope of the tree that they go into. */
export function newNodeMaker(model: AnyModel, { items, describe }: Flat, tree: Tree, topParentId: unknown): Maker {
  const inherits = ([field, value]: [string, unknown]) =>
    value !== null && (topParentId === null || field !== model.schema.get('discriminatorKey'));
  const scope = Object.entries(layoutOf(model).scopeOf(tree)).filter(inherits);
  const ownFieldsOf = ownFieldsReader(model);
  return {
    parentField: settingsOf(model).parentField,
    topParentId,
    describe,
    build(index) {
      const fields = ownFieldsOf(items[index]?.node as Fields);
      const lacking = scope.filter(([field]) => getPath(fields, field) === undefined);
      return new model(lacking.length > 0 ? withPaths(fields, Object.fromEntries(lacking)) : fields) as AnyDocument;
    },
    toRow(document) {
      assertInTree(model, document, tree);
      return toNewRow(document);
    },
  };
}
