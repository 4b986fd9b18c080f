/** The calls that move, order or remove several nodes in one change. They run no save middleware. */

import { submitOne } from '../changes/submit.js';
import { invalidOption } from '../errors.js';
import { OF_WRITES, passedOn, readOptions, visibilityIn } from '../model/arguments.js';
import { withContext } from '../model/context.js';
import { showPlace, stateOf } from '../model/document-state.js';
import { assertKnownNames } from '../model/guards.js';
import { type AnyDocument, type AnyModel, isDocument, modelOf } from '../model/internals/index.js';
import { loadNode } from '../model/named-nodes.js';
import { baseModelOf } from '../model/open.js';
import { idOf, idsOf, sessionOption, treeOfDocument } from '../model/references.js';
import { showTouch } from '../model/touch.js';
import { trustLoaded, visibleTree } from '../model/visibility.js';
import { lastUnder } from '../plan/targets.js';
import type { Row } from '../store/place.js';
import { type Fields, valueKey } from '../store/values.js';
import { refresh, storedRow, treeAround } from './stored.js';
import { readDestination, readSort } from './targets.js';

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
    const read = readOptions('mergeInto', given, ...OF_WRITES);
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
    const options = readOptions('deleteDescendants', given, ...OF_WRITES);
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
