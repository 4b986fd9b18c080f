/** The calls that move, order or remove several nodes in one change. They run no save middleware. */

import { submitOne } from '../engine/changes/submit.js';
import { lastUnder } from '../engine/plan/targets.js';
import type { Row } from '../engine/store/place.js';
import { type Fields, valueKey } from '../engine/store/values.js';
import { invalidOption } from '../errors.js';
import { OF_WRITES, passedOn, readOptions, visibilityIn } from '../mongoose/arguments.js';
import { withContext } from '../mongoose/context.js';
import { showPlace, stateOf } from '../mongoose/document-state.js';
import { assertKnownNames } from '../mongoose/guards.js';
import { type AnyDocument, type AnyModel, isDocument, modelOf } from '../mongoose/internals/index.js';
import { baseModelOf } from '../mongoose/open.js';
import { idOf, idsOf, sessionOption, treeOfDocument } from '../mongoose/references.js';
import { showTouch } from '../mongoose/touch.js';
import { isForGood } from '../mongoose/trash.js';
import { loadNode, trustLoaded, visibleTree } from '../mongoose/visibility.js';
import { readDestination, readSort, refresh, storedRow, treeAround } from './targets.js';

export const regroupingMethods = {
  async sortChildren(this: AnyDocument, sort: unknown, given?: unknown) {
    const model = modelOf(this);
    const options = readOptions('sortChildren', given, 'collation', ...OF_WRITES);
    const order = readSort(model, 'sortChildren', sort);
    await assertKnownNames(model, 'sortChildren', Object.keys(order), { ...options, ...sessionOption(options, this) });
    const operation = {
      kind: 'sort',
      parentId: idOf(model, this),
      likelyTree: treeOfDocument(this),
      sort: order,
      collation: options.collation,
    } as const;
    await withContext(model, options, this, (context) => submitOne(context, operation));
    await refresh(this, options);
    return this;
  },

  async mergeInto(this: AnyDocument, target: unknown, given?: unknown) {
    const model = baseModelOf(modelOf(this));
    const read = readOptions('mergeInto', given, 'trash', ...OF_WRITES);
    const options = { ...read, ...sessionOption(read, this) };
    trustLoaded(visibilityIn(options), [target]);
    const [state, id] = [stateOf(this), idOf(model, target)];
    Object.assign(state, { heirsTarget: lastUnder(id), call: passedOn(read) });
    try {
      await this.deleteOne({ ...sessionOption(options), ...(passedOn(read) as Fields) });
    } finally {
      Object.assign(state, { heirsTarget: undefined, call: undefined });
    }
    if (!isDocument(target)) return loadNode(model, id, options);
    await refresh(target, options);
    return target;
  },

  async deleteDescendants(this: AnyDocument, given?: unknown) {
    const model = modelOf(this);
    const options = readOptions('deleteDescendants', given, 'trash', ...OF_WRITES);
    const row = await storedRow(model, this, options);
    await withContext(model, options, this, (context) => {
      const { layout, collation } = context.store;
      const filter = layout.childrenOf(layout.nodeOf(row));
      const likelyTree = layout.treeOf(row);
      return submitOne(context, {
        kind: 'delete',
        method: 'deleteMany',
        filter,
        options: collation,
        onDelete: 'cascade',
        below: row._id,
        forGood: isForGood(model, options.trash),
        likelyTree,
      });
    });
    await refresh(this, options);
    return this;
  },
};

export const regroupingStatics = {
  async moveMany(this: AnyModel, nodes: unknown, given: unknown, more?: unknown) {
    const { target, options } = readDestination(this, 'moveMany', given, more, 'scope');
    if (!Array.isArray(nodes)) throw invalidOption('moveMany() takes an array of nodes.');
    if (target.kind === 'sorted')
      throw invalidOption('moveMany() keeps the order given. Use { before }, { after } or { parent, index }.');
    if (nodes.length === 0) return { movedCount: 0 };
    const documents = nodes.filter(isDocument);
    const inSession = { ...options, ...sessionOption(options, documents[0]) };
    trustLoaded(visibilityIn(options), documents);
    const likelyTree = await treeAround(this, 'moveMany', nodes[0], inSession, 'node');
    const operation = { kind: 'move', ids: idsOf(this, nodes), target, likelyTree } as const;
    return withContext(this, inSession, undefined, async (context) => {
      const { rows, movedCount, implied } = await submitOne(context, operation);
      const byId = new Map(rows.map((row) => [valueKey(row._id), row]));
      for (const document of new Set(documents)) {
        const key = valueKey(idOf(this, document));
        showPlace(document, byId.get(key) as Row);
        showTouch(document, byId.get(key) as Row, implied?.get(key));
      }
      return { movedCount };
    });
  },

  async sortRoots(this: AnyModel, sort: unknown, given?: unknown) {
    const options = readOptions('sortRoots', given, 'collation', 'scope', ...OF_WRITES);
    const [order, tree] = [readSort(this, 'sortRoots', sort), await visibleTree(this, 'sortRoots', options)];
    await assertKnownNames(this, 'sortRoots', Object.keys(order), options);
    await withContext(this, options, undefined, (context) =>
      submitOne(context, { kind: 'sort', parentId: null, likelyTree: tree, sort: order, collation: options.collation }),
    );
  },
};
