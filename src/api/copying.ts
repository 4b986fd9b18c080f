/** Adds many nodes at once: from nested input, or as a copy of a subtree. */

import { isDeepStrictEqual } from 'node:util';
import { submitOne } from '../engine/changes/submit.js';
import { asStored, EXACT_TYPES } from '../engine/store/driver.js';
import type { Row } from '../engine/store/place.js';
import { Reader } from '../engine/store/reader.js';
import { decrypts } from '../engine/store/store.js';
import {
  type Fields,
  getPath,
  isPlainObject,
  omit,
  pick,
  sameValue,
  valueKey,
  withPaths,
} from '../engine/store/values.js';
import { damaged, invalidOption, unsupportedWrite } from '../errors.js';
import { type CallOptions, OF_WRITES, passedOn, readOptions, visibilityIn } from '../mongoose/arguments.js';
import { withContext } from '../mongoose/context.js';
import { assertKnownNames, conditionsIn } from '../mongoose/guards.js';
import {
  type AnyDocument,
  type AnyModel,
  defaultOf,
  markNew,
  modelOf,
  saveDocument,
  schemaOf,
  setAsLoaded,
  toRow,
} from '../mongoose/internals/index.js';
import { baseModelOf, openStore } from '../mongoose/open.js';
import { castFilter } from '../mongoose/queries.js';
import { idOf, parentIdFrom, sessionFor, sessionOption, treeOfDocument } from '../mongoose/references.js';
import { settingsOf } from '../mongoose/settings.js';
import { translateFilter } from '../mongoose/translate.js';
import { conditionsFor, hydrateAsFound, visibleTree } from '../mongoose/visibility.js';
import { assertInTree, type Maker, newNodeMaker, readNested, saveEach, validatedRows } from './input.js';
import { moveNow } from './placing.js';
import { assertSortable, outsideScope, readDestination, storedRow, treeAround } from './targets.js';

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
      const operation = {
        kind: 'insert',
        rows,
        options: {},
        describe,
        needsBuiltTree: true,
        returnsOnlyFirst: true,
      } as const;
      await withContext(this, options, undefined, (context) => submitOne(context, operation));
    }
    return { insertedCount: items.length };
  },
};

/** Loaded and not constructed, so that setters, such as one that hashes, do not run on stored values again. */
async function copyOf(
  model: AnyModel,
  stored: Fields,
  transform: ((fields: Fields) => unknown) | undefined,
): Promise<AnyDocument> {
  const original = asStored(model.base.mongo, stored);
  const document: AnyDocument = model.hydrate(asStored(model.base.mongo, stored));
  const fields = asStored(model.base.mongo, stored);
  const returned = await transform?.(fields);
  if (returned != null && !isPlainObject(returned))
    throw invalidOption('transform must return an object of fields, or nothing.');
  const wanted: Fields = {
    ...Object.fromEntries(Object.keys(original).map((name) => [name, undefined])),
    ...fields,
    ...returned,
  };

  markNew(document);
  for (const [name, value] of Object.entries(omit(wanted, '_id')))
    if (!isDeepStrictEqual(value, original[name])) document.$set(name, value);
  if (wanted._id != null && !sameValue(wanted._id, original._id)) document.$set('_id', wanted._id);
  else setAsLoaded(document, '_id', defaultOf(schemaOf(document).path('_id'), document));
  return document;
}

/** The stored row with what the copy changed, so that every other value keeps its BSON type. */
function rowOfCopy(document: AnyDocument, stored: Fields, scope: readonly string[]): Row {
  const cast = toRow(document);
  const changed = ['_id', ...document.directModifiedPaths().map((path) => path.split('.')[0] as string)];
  const row = { ...stored, ...Object.fromEntries(changed.map((name) => [name, cast[name]])) };
  // Scope values are compared in memory, where a number must be a number.
  const plainScope = Object.fromEntries(scope.map((field) => [field, getPath(cast, field)]));
  return withPaths(pick(row, Object.keys(row)), pick(plainScope, scope));
}

/** A subtree in tree order, without the descendants that are hidden or fail the filter, and all below them. */
async function shownOf(
  model: AnyModel,
  subtree: readonly Row[],
  options: CallOptions,
  reader: Reader,
): Promise<readonly Row[]> {
  const { layout } = reader.store;
  const rows = subtree.map((row) =>
    asStored(model.base.mongo, pick(row, ['_id', ...layout.scopeFields.map((field) => field.split('.')[0] as string)])),
  );
  // Middleware is asked even for a leaf, as the copy comes back with the fields that it selects.
  const visible = await conditionsFor(model, options, layout.treesOf(rows));
  const $and = [(rows.length > 1 && visible) || [], options.filter ? castFilter(model, options.filter) : []].flat();
  if ($and.length === 0) return subtree;
  const failing = await reader.failing({ $and }, rows.slice(1));
  const leftOut = new Set<string>();
  for (const [index, row] of subtree.entries())
    if (failing.has(rows[index] as Row) || leftOut.has(valueKey(row[layout.parentField])))
      leftOut.add(valueKey(row._id));
  return subtree.filter((row) => !leftOut.has(valueKey(row._id)));
}

export const copyMethods = {
  async copyTo(this: AnyDocument, given: unknown, more?: unknown) {
    const model = baseModelOf(modelOf(this));
    const { parentField, childrenField, scope } = settingsOf(model);
    const destination = readDestination(model, 'copyTo', given, more, 'transform', 'saveEach', 'filter', 'scope');
    const { target, anchor, options } = destination;
    const id = idOf(model, this);
    const inSession = { ...options, ...sessionOption(options, this) };
    const named = options.scope && (await visibleTree(modelOf(this), 'copyTo', inSession));
    await assertSortable(model, 'copyTo', { ...destination, options: inSession });
    await assertKnownNames(
      model,
      'copyTo',
      conditionsIn(translateFilter(settingsOf(model), options.filter ?? {})).map(([path]) => path),
      inSession,
    );

    return withContext(model, options, this, async (context) => {
      const { session, store } = context;
      if (decrypts(store))
        throw unsupportedWrite(
          'copyTo() would store what autoEncryption has decrypted. Load the nodes, and pass them to importTree().',
          [id],
        );
      // Read under the lock, so that the copy is of one moment. Validation then runs without it.
      const { rows: subtree } = await submitOne(context, {
        kind: 'read',
        parentId: id,
        likelyTree: treeOfDocument(this),
        types: EXACT_TYPES,
      });
      const there = anchor && (await storedRow(model, anchor.given, inSession, anchor.role, treeOfDocument(this)));
      const { layout } = store;
      if (named && there && layout.treeOf(there).key !== named.key) throw outsideScope(there._id);
      const home = there ?? (named && withPaths({}, layout.scopeOf(named)));
      const inherited = home ? scope.filter((field) => field !== model.schema.get('discriminatorKey')) : [];
      const newScope = Object.fromEntries(inherited.map((field) => [field, getPath(home as Row, field)]));

      const originals = await shownOf(model, subtree, inSession, new Reader(store, session));
      const indexOf = new Map(originals.map((row, index) => [valueKey(row._id), index]));
      const items = originals.map((row, index) => ({
        stored: withPaths(omit(row, 'treeInfo', childrenField), newScope),
        parent: index === 0 ? undefined : indexOf.get(valueKey(row[parentField])),
      }));
      const misplaced = originals.filter((_, index) => index > 0 && (items[index]?.parent ?? index) >= index);
      if (misplaced.length > 0) throw damaged(misplaced.map((row) => row._id));
      const describe = (index: number) => `copy of ${originals[index]?._id}`;
      const namedParent = 'parentId' in target ? target.parentId : there?.[parentField];

      const storedAt = (index: number) => items[index]?.stored as Fields;
      const maker: Maker = {
        parentField,
        topParentId: namedParent === undefined ? originals[0]?.[parentField] : namedParent,
        describe,
        build: (index) => copyOf(model, storedAt(index), options.transform),
        toRow: (document, index) => rowOfCopy(document, storedAt(index), scope),
      };
      if (options.saveEach) {
        // A copy that stays under the original's parent has not named that.
        if (!anchor) visibilityIn(options).trusted.add(valueKey(maker.topParentId));
        const top = await saveEach(items, maker, (document, index) => {
          // Middleware expects all of a new document to be modified.
          for (const path of Object.keys(toRow(document))) document.markModified(path);
          const ofSave = { session: options.session === null ? null : session, ...passedOn(options) };
          return index === 0
            ? moveNow(document, { ...destination, options: ofSave })
            : saveDocument(document, { ...sessionOption(ofSave), ...passedOn(options) });
        });
        return hydrateAsFound(model, toRow(top as AnyDocument), session, options);
      }
      const rows = await validatedRows(items, maker);
      const copy = await submitOne(context, {
        kind: 'insert',
        rows,
        options: {},
        target,
        describe,
        namesOnlyFirst: true,
        returnsOnlyFirst: true,
      });
      return hydrateAsFound(model, copy.rows[0] as Row, session, options);
    });
  },
};
