/** Spells a node's place: as its ancestors' names, or as its ranks. */
import { positionsOf, sortKeyAt } from '../keys/sort-key.js';
import { readOptions } from '../model/arguments.js';
import { type AnyDocument, isDocument, isNew, modelOf, storedValue, valueAt } from '../model/internals/index.js';
import { baseModelOf, cautiousLayoutOf } from '../model/open.js';
import { fieldOf, sessionOption, treeOfDocument } from '../model/references.js';
import { loadedAncestors, loadedSortKey } from '../reads/loaded.js';
import { readMethods } from '../reads/relatives.js';
import { DEPTH, SORT_KEY } from '../store/place.js';
import type { Fields } from '../store/values.js';
import { nameFieldOf } from './by-path.js';
import { storedRow } from './stored.js';

export const lineageMethods = {
  async getPathNames(this: AnyDocument, given?: unknown) {
    const { field: name, ...session } = readOptions('getPathNames', given, 'field', 'session');
    const field = nameFieldOf(modelOf(this), name);
    const isLoaded = isNew(this) || this.isSelected(field);
    const nodes = (await readMethods.getAncestors
      .call(this, { ...session, includeSelf: !isLoaded })
      .select(field)
      .lean(false)) as unknown as AnyDocument[];
    return [...nodes, ...(isLoaded ? [this] : [])].map((node) =>
      isDocument(node) ? valueAt(node, field) : fieldOf(node, field),
    );
  },

  async getOutlineNumber(this: AnyDocument, given?: unknown) {
    const options = readOptions('getOutlineNumber', given, 'separator', 'format', 'session');
    const { separator = '.', format = String } = options;
    const model = baseModelOf(modelOf(this));
    const layout = cautiousLayoutOf(model);
    const positions = positionsOf(loadedSortKey(this));
    const lineage = [...loadedAncestors(this, layout.parentField).ids, storedValue(this, '_id')];
    const tree = treeOfDocument(this) ?? layout.treeOf(await storedRow(model, this, options));
    const earlier = lineage.map((id, level) => ({
      ...layout.inTree(tree),
      [layout.parentField]: layout.exactly(lineage[level - 1] ?? null),
      [SORT_KEY]: { $lt: sortKeyAt(positions.slice(0, level + 1)) },
      _id: { $ne: id },
    }));
    const pipeline = [{ $match: { $or: earlier } }, { $group: { _id: `$${DEPTH}`, count: { $sum: 1 } } }];
    const counts: { _id: number; count: number }[] = await model.aggregate(
      pipeline as never[],
      sessionOption(options, this) as Fields,
    );
    return lineage
      .map((_, depth) => format(1 + (counts.find(({ _id }) => _id === depth)?.count ?? 0), depth))
      .join(separator);
  },
};
