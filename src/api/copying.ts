import { isDeepStrictEqual } from 'node:util';
import { submitOne } from '../changes/submit.js';
import { damaged, invalidOption } from '../errors.js';
import { limitsOf } from '../model/arguments.js';
import { withContext } from '../model/context.js';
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
} from '../model/internals/index.js';
import { hiddenAmong } from '../model/named-nodes.js';
import { baseModelOf } from '../model/open.js';
import { idOf, sessionOption, treeNamedBy, treeOfDocument } from '../model/references.js';
import { settingsOf } from '../model/settings.js';
import { asStored, EXACT_TYPES, type Filter, type Session } from '../store/driver.js';
import type { Row } from '../store/place.js';
import { type Fields, getPath, isPlainObject, omit, pick, sameValue, valueKey, withPaths } from '../store/values.js';
import { type Maker, saveEach, validatedRows } from './input/validated.js';
import { moveNow } from './placing.js';
import { outsideScope, storedRow } from './stored.js';
import { readDestination } from './targets.js';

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

/** A subtree in tree order, without the descendants that the filter or query middleware leaves out, and all below them. */
async function shownOf(
  model: AnyModel,
  subtree: readonly Row[],
  session: Session | undefined,
  filter: Filter,
): Promise<Row[]> {
  const { parentField } = settingsOf(model);
  const hidden = await hiddenAmong(model, subtree.slice(1), session, filter);
  const leftOut = new Set<string>();
  for (const row of subtree)
    if (hidden.has(row) || leftOut.has(valueKey(row[parentField]))) leftOut.add(valueKey(row._id));
  return subtree.filter((row) => !leftOut.has(valueKey(row._id)));
}

export const copyMethods = {
  async copyTo(this: AnyDocument, given: unknown, more?: unknown) {
    const model = baseModelOf(modelOf(this));
    const { parentField, childrenField, scope } = settingsOf(model);
    const destination = readDestination(model, 'copyTo', given, more, 'transform', 'saveEach', 'filter', 'scope');
    const { target, anchor, options } = destination;
    const id = idOf(model, this);
    const named = options.scope && treeNamedBy(modelOf(this), 'copyTo', options.scope);

    return withContext(model, options, this, async (context) => {
      const { session } = context;
      // Read under the lock, so that the copy is of one moment. Validation then runs without it.
      const { rows: subtree } = await submitOne(context, {
        kind: 'read',
        parentId: id,
        likelyTree: treeOfDocument(this),
        types: EXACT_TYPES,
      });
      const there = anchor && (await storedRow(model, anchor.given, { session }, anchor.role, this));
      const { layout } = context.store;
      if (named && there && layout.treeOf(there).key !== named.key) throw outsideScope(there._id);
      const home = there ?? (named && withPaths({}, layout.scopeOf(named)));
      const inherited = home ? scope.filter((field) => field !== model.schema.get('discriminatorKey')) : [];
      const newScope = Object.fromEntries(inherited.map((field) => [field, getPath(home as Row, field)]));
      const originals = options.filter ? await shownOf(model, subtree, session, options.filter) : subtree;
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
        return saveEach(items, maker, (document, index) => {
          // Middleware expects all of a new document to be modified.
          for (const path of Object.keys(toRow(document))) document.markModified(path);
          const inSession = { session: options.session === null ? null : session, ...limitsOf(options) };
          return index === 0
            ? moveNow(document, { ...destination, options: inSession })
            : saveDocument(document, { ...sessionOption(inSession), ...limitsOf(options) });
        });
      }
      const rows = await validatedRows(items, maker);
      const copy = await submitOne(context, {
        kind: 'insert',
        rows,
        options: {},
        target,
        describe,
        namesOnlyFirst: true,
      });
      const top: AnyDocument = model.hydrate(asStored(model.base.mongo, copy.rows[0] as Row));
      if (session) top.$session(session);
      return top;
    });
  },
};
