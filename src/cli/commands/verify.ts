import type { Connection } from 'mongoose';
import { counted } from '../../files/wording.js';
import { type CollectionOptions, countNodes, missingIndexes, modelFor, openTrees } from '../database/open.js';
import { toText, typeOf } from '../database/types.js';
import { watch } from '../database/watch.js';
import type { Terminal } from '../terminal.js';
import { inCommandWords, problemLine } from './problems.js';

export interface VerifyOptions extends CollectionOptions {
  readonly json?: boolean;
}

export async function verify(connection: Connection, options: VerifyOptions, terminal: Terminal): Promise<number> {
  const trees = await openTrees(connection, options);
  const model = modelFor(trees);
  if (missingIndexes(trees, model).length > 0) terminal.note('Indexes are missing. "rebuild" creates them.');
  const total = await countNodes(trees);
  terminal.progress('Checking', 0, total);
  watch(trees, 'read', (count) => terminal.progress('Checking', count, total));
  const { ok, checked, problems } = await model.verifyTree({ scope: trees.scope });

  if (options.json) {
    const listed = problems.map(({ kind, id, message }) => ({
      kind,
      id: typeof id === 'object' && typeOf(id) ? toText(id) : id,
      message: inCommandWords(message),
    }));
    await terminal.writeLines([JSON.stringify({ ok, checked, problems: listed })]);
  } else {
    const summary = `Checked ${counted(checked, 'node')}: ${ok ? 'no problems' : counted(problems.length, 'problem')}.`;
    await terminal.writeLines([...problems.map(problemLine), summary]);
  }
  return ok ? 0 : 1;
}
