import { submitOne } from '../changes/submit.js';
import { checkOptions, isOnDelete } from '../model/arguments.js';
import { peekState } from '../model/document-state.js';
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
  const { onDelete: given, ...others } = options;
  const { onDelete = settingsOf(model).onDelete } = checkOptions(
    `${method}()`,
    { onDelete: given },
    { onDelete: isOnDelete },
  );
  const target = document && peekState(document)?.heirsTarget;
  return {
    kind: 'delete',
    method,
    filter,
    options: others,
    likelyTree,
    target,
    onDelete: target ? 'makeRoots' : onDelete,
  };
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
