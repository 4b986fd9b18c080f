import { type AnyModel, isDocument } from '../model/internals.js';
import { openStore } from '../model/open.js';
import { idOf, sessionFor } from '../model/references.js';
import { Reader } from '../store/reader.js';
import type { Row } from '../store/values.js';

/** The fields that place a node, as they are stored now. */
export async function storedRow(
  model: AnyModel,
  node: unknown,
  options: Row,
  role: 'node' | 'parent' | 'target' = 'node',
): Promise<Row> {
  const session = sessionFor(model, options, isDocument(node) ? node : undefined);
  return new Reader(await openStore(model), session).row(idOf(model, node), role);
}
