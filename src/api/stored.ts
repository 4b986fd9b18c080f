import { lookUpRow } from '../changes/look-up.js';
import type { CallOptions } from '../model/arguments.js';
import { type AnyDocument, type AnyModel, isDocument } from '../model/internals.js';
import { openStore } from '../model/open.js';
import { idOf, sessionFor, treeOfDocument } from '../model/references.js';
import type { Row } from '../store/place.js';

/** The fields that place a node, as they are stored now. `near` is a node that is likely to be in the same tree. */
export async function storedRow(
  model: AnyModel,
  node: unknown,
  options: CallOptions,
  role: 'node' | 'parent' | 'target' = 'node',
  near?: AnyDocument,
): Promise<Row> {
  const document = isDocument(node) ? node : undefined;
  const hint = document ?? near;
  const where = {
    store: await openStore(model),
    session: sessionFor(model, options, role === 'node' ? document : undefined),
  };
  return lookUpRow(where, idOf(model, node), role, hint && !hint.isNew ? treeOfDocument(hint) : undefined);
}
