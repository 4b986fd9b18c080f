import { submitOne } from '../changes/submit.js';
import { treeOfDocument } from '../model/references.js';
import { settingsOf } from '../model/settings.js';
import type { DeleteOperation } from '../plan/operations.js';
import type { Filter, WriteOptions } from '../store/driver.js';
import { type Call, contextOf, sendPlain } from './call.js';

export type DeleteMethod = DeleteOperation['method'];

export function deleteOperation(
  { model, document }: Call,
  method: DeleteMethod,
  filter: Filter,
  options: WriteOptions,
): DeleteOperation {
  const likelyTree = document && treeOfDocument(document);
  return { kind: 'delete', method, filter, options, likelyTree, onDelete: settingsOf(model).onDelete };
}

export async function applyDelete(
  call: Call,
  method: DeleteMethod,
  filter: Filter,
  options: WriteOptions,
): Promise<unknown> {
  if (options.explain) return sendPlain(call, method, [filter], options);
  const { reply, counts } = await submitOne(
    await contextOf(call, options),
    deleteOperation(call, method, filter, options),
  );
  if (reply) return options.includeResultMetadata ? reply : reply.value;
  return { acknowledged: true, deletedCount: counts.deletedCount };
}
