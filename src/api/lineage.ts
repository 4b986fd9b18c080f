/** Spells a node's place: as its ancestors' names, or as its ranks. */

import { notFound } from '../errors.js';
import { positionsOf, sortKeyAt } from '../keys/sort-key.js';
import { readOptions } from '../model/arguments.js';
import { type AnyDocument, isNew, modelOf, storedValue, valueAt } from '../model/internals/index.js';
import { loadNode } from '../model/named-nodes.js';
import { baseModelOf, cautiousLayoutOf, layoutOf } from '../model/open.js';
import { fieldOf, sessionOption, treeOfDocument } from '../model/references.js';
import { conditionsFor } from '../model/visibility.js';
import { loadedAncestors, loadedSortKey } from '../reads/loaded.js';
import { readMethods } from '../reads/relatives.js';
import { DEPTH, SORT_KEY } from '../store/place.js';
import { type Fields, sameValue } from '../store/values.js';
import { nameFieldOf } from './by-path.js';
import { storedRow } from './stored.js';

export const lineageMethods = {
  async getPathNames(this: AnyDocument, given?: unknown) {
    const options = readOptions('getPathNames', given, 'field', 'session', 'withHidden');
    const model = baseModelOf(modelOf(this));
    const field = nameFieldOf(modelOf(this), options.field);
    const isKnown = isNew(this) || this.isSelected(field);
    const query = readMethods.getAncestors.call(this, { ...sessionOption(options), includeSelf: !isKnown });
    const found = (await query.select(`${field} ${DEPTH}`).lean(false)) as unknown as AnyDocument[];
    const { ids } = loadedAncestors(this, layoutOf(model).parentField);
    const nodes: AnyDocument[] = [];
    for (const id of isKnown ? ids : [...ids, storedValue(this, '_id')]) {
      const node =
        found.find((each) => sameValue(fieldOf(each, '_id'), id)) ??
        (options.withHidden && (await loadNode(model, id, options)));
      if (!node) throw notFound('node', id);
      nodes.push(node);
    }
    const above = found.filter((node) => !nodes.includes(node));
    return [...above, ...nodes, ...(isKnown ? [this] : [])].map((node) => valueAt(node, field));
  },

  async getOutlineNumber(this: AnyDocument, given?: unknown) {
    const options = readOptions('getOutlineNumber', given, 'separator', 'format', 'session', 'withHidden');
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
    const visible = await conditionsFor(model, { ...options, ...sessionOption(options, this) }, [tree]);
    const pipeline = [
      { $match: { $or: earlier, ...(visible && { $and: [visible] }) } },
      { $group: { _id: `$${DEPTH}`, count: { $sum: 1 } } },
    ];
    const counts: { _id: number; count: number }[] = await model.aggregate(
      pipeline as never[],
      sessionOption(options, this) as Fields,
    );
    return lineage
      .map((_, depth) => format(1 + (counts.find(({ _id }) => _id === depth)?.count ?? 0), depth))
      .join(separator);
  },
};
