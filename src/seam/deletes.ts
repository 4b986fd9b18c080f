import { deleteNodes } from '../changes/delete.js';
import { settingsOf } from '../model/settings.js';
import type { Row } from '../store/values.js';
import { type Call, contextOf, sendOwn, sendRaw } from './call.js';

export type DeleteMethod = 'deleteOne' | 'deleteMany' | 'findOneAndDelete';

export async function applyDelete(call: Call, method: DeleteMethod, filter: Row, options: Row): Promise<Row> {
  if (options.explain) return sendRaw(call, method, filter, options);
  return deleteNodes(await contextOf(call, options), {
    filter,
    options,
    many: method === 'deleteMany',
    strategy: settingsOf(call.model).onDelete,
    send: (narrowed, sendOptions) => sendOwn(call, method, [narrowed], sendOptions),
  });
}
