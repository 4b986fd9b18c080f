/** Finds the stored nodes that a call names. One that is hidden from the call is not found. */

import { lookUp } from '../changes/look-up.js';
import { notFound, type Role } from '../errors.js';
import { asStored, type Session } from '../store/driver.js';
import type { Row, Tree } from '../store/place.js';
import { Reader, WHOLE_ROWS } from '../store/reader.js';
import { isPlainObject, valueKey } from '../store/values.js';
import { type CallOptions, visibilityIn } from './arguments.js';
import { type AnyDocument, type AnyModel, defaultProjectionOf, isDocument, modelOf } from './internals/index.js';
import { baseModelOf, openStore } from './open.js';
import { freshQueryOptions, idOf, sessionFor, treeOfDocument } from './references.js';
import { hiddenAmong, isLoaded, trustLoaded } from './visibility.js';

/**
 * The fields that place each of the nodes, as the primary has them now. `near` is their likely tree. Throws
 * `TREE_NODE_NOT_FOUND`.
 */
export async function storedRows(
  model: AnyModel,
  nodes: readonly unknown[],
  options: CallOptions,
  role: Role = 'node',
  near?: Tree,
): Promise<Row[]> {
  const ids = nodes.map((node) => idOf(model, node));
  const store = await openStore(model);
  const session = sessionFor(model, options, role === 'node' ? nodes.find(isDocument) : undefined);
  const likelyTree = nodes.filter(isLoaded).map(treeOfDocument)[0] ?? near;
  const slice = await lookUp(store, session, { operations: [], ids, likelyTree });
  const rows = ids.map((id) => slice.rows.get(valueKey(id)));
  const visibility = visibilityIn(options);
  trustLoaded(visibility, nodes);
  const doubtful = rows.filter((row): row is Row => row != null && !visibility.trusted.has(valueKey(row._id)));
  const hidden = await hiddenAmong(baseModelOf(model), { ...options, session: session ?? null }, doubtful);
  return rows.map((row, index) => {
    if (!row || hidden.has(row)) throw notFound(role, ids[index]);
    // The change that follows need not ask again.
    visibility.trusted.add(valueKey(row._id));
    return row;
  });
}

/** A row as a query that selects nothing would return it. */
export function hydrateAsFound(model: AnyModel, row: Row, session: Session | undefined): AnyDocument {
  const type = modelOf(model.hydrate(asStored(model.base.mongo, row)));
  const [fields, projection = {}] = [asStored(model.base.mongo, row), defaultProjectionOf(type)];
  const unset = (value: unknown, [name = '', ...rest]: string[]): void => {
    if (Array.isArray(value)) for (const each of value) unset(each, [name, ...rest]);
    else if (isPlainObject(value) && rest.length > 0) unset(value[name], rest);
    else if (isPlainObject(value)) delete value[name];
  };
  for (const [path, isShown] of Object.entries(projection)) if (!isShown) unset(fields, path.split('.'));
  const document: AnyDocument = type.hydrate(
    fields,
    Object.keys(projection).length > 0 ? (projection as never) : undefined,
  );
  if (session) document.$session(session);
  return document;
}

/** A node that a write names by id, as a document. Under `withHidden` middleware must not keep it from the call. */
export async function loadNode(model: AnyModel, id: unknown, options: CallOptions): Promise<AnyDocument | null> {
  if (!visibilityIn(options).isLifted) return model.findOne({ _id: id }, null, freshQueryOptions(model, options));
  const session = sessionFor(model, options);
  const [row] = (await new Reader(await openStore(model), session, WHOLE_ROWS).byIds([id])).values();
  return row ? hydrateAsFound(model, row, session) : null;
}
