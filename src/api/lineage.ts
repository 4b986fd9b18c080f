/** Spells a node's place: as its ancestors' names, or as its ranks. */

import { type Node, SORT_KEY } from '../engine/store/place.js';
import { sameValue, valueKey } from '../engine/store/values.js';
import { notFound } from '../errors.js';
import { positionsOf, sortKeyAt } from '../keys/sort-key.js';
import { readOptions } from '../mongoose/arguments.js';
import { type AnyDocument, isModified, isNew, modelOf, storedValue, valueAt } from '../mongoose/internals/index.js';
import { baseModelOf, cautiousLayoutOf } from '../mongoose/open.js';
import { fieldOf, sessionOption } from '../mongoose/references.js';
import { conditionsFor } from '../mongoose/visibility.js';
import { nameFieldOf } from './by-path.js';
import { readAtOneMoment } from './reads/anchors.js';
import { KEY_ORDER, queryWithin } from './reads/build-query.js';
import { notSaved, unsavedLineage } from './reads/loaded.js';
import { amongIds, childrenOf, matching } from './reads/read.js';
import { anchorOf, required, startOf } from './reads/relatives.js';

export const lineageMethods = {
  async getPathNames(this: AnyDocument, given?: unknown) {
    const options = readOptions('getPathNames', given, 'field', 'session', 'withHidden');
    const model = baseModelOf(modelOf(this));
    const field = nameFieldOf(modelOf(this), options.field);
    const { nodes, standing } = anchorOf(this);
    const inMemory = isNew(this) ? [...unsavedLineage(this).unsaved, this] : isModified(this, field) ? [this] : [];
    const start = await startOf(model, 'getPathNames', nodes, options, this);

    return readAtOneMoment({ ...start, isLong: options.withHidden }, async (anchors, moment) => {
      const [place] = required(model, nodes, anchors);
      const { ancestorIds, id } = standing(place);
      const ids = [...ancestorIds, id].slice(0, ancestorIds.length + 1 - inMemory.length);
      const read = matching((layout) => amongIds(layout, ids), { sort: KEY_ORDER, isSortFixed: true });
      const query = queryWithin(model, place?.tree, { moment, anchors: [] }, sessionOption(options, this), read);
      const shown = ids.length > 0 ? ((await query.select(field).lean(false)) as unknown as AnyDocument[]) : [];
      const byId = new Map(shown.map((node) => [valueKey(fieldOf(node, '_id')), node]));

      const hidden = ids.filter((each) => !byId.has(valueKey(each)));
      if (options.withHidden && hidden.length > 0) {
        const rows = await moment.send(start.options, async (all) =>
          (await model.collection.find({ _id: { $in: hidden } } as never, all)).toArray(),
        );
        for (const row of rows) byId.set(valueKey(row._id), model.hydrate(row));
      }
      // The node itself is a loaded document, and so is trusted.
      const stored = ids.map((each) => byId.get(valueKey(each)) ?? (sameValue(each, id) ? this : undefined));
      if (stored.includes(undefined)) throw notFound('node', ids[stored.indexOf(undefined)]);
      return [...(stored as AnyDocument[]), ...inMemory].map((node) => valueAt(node, field));
    });
  },

  async getOutlineNumber(this: AnyDocument, given?: unknown) {
    const options = readOptions('getOutlineNumber', given, 'separator', 'format', 'session', 'withHidden');
    const { separator = '.', format = String } = options;
    const model = baseModelOf(modelOf(this));
    if (isNew(this)) throw notSaved(storedValue(this, '_id'));
    const session = sessionOption(options, this);

    const ranks = await readAtOneMoment(
      await startOf(model, 'getOutlineNumber', [this], options, this),
      async (anchors, moment) => {
        const [{ tree, ids, sortKey }] = required(model, [this], anchors) as [Node];
        const [layout, positions] = [cautiousLayoutOf(model), positionsOf(sortKey)];
        const keys = ['', ...positions.map((_, level) => sortKeyAt(positions.slice(0, level + 1)))];
        const $or = ids.map((_, level) => ({
          ...layout.inTree(tree),
          ...childrenOf(layout, ids[level - 1] ?? null),
          [SORT_KEY]: { $gt: '', $lt: keys[level + 1] },
        }));
        const visible = await conditionsFor(model, { ...options, ...session }, [tree]);
        const pipeline = [
          { $match: { $or, ...(visible && { $and: [visible] }) } },
          // The earlier siblings at each level lie between two ancestors' keys, so the index alone can count them.
          { $bucket: { groupBy: `$${SORT_KEY}`, boundaries: keys } },
        ];
        const counts = await moment.send(session, (all) =>
          model.aggregate<{ _id: string; count: number }>(pipeline as never[], all).exec(),
        );
        return ids.map((_, depth) => 1 + (counts.find(({ _id }) => _id === keys[depth])?.count ?? 0));
      },
    );
    return ranks.map((rank, depth) => format(rank, depth)).join(separator);
  },
};
