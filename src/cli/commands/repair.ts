/** The commands `verify` and `rebuild`. */

import type { Connection } from 'mongoose';
import { TreeError } from '../../index.js';
import { watch } from '../database/connect.js';
import { requireFields } from '../database/layout.js';
import {
  type CollectionOptions,
  countNodes,
  createIndexes,
  missingIndexes,
  modelFor,
  openTrees,
} from '../database/open.js';
import { toText, typeOf } from '../database/types.js';
import { counted, number } from '../files/errors.js';
import type { Terminal } from '../terminal.js';

export interface Problem {
  readonly kind: string;
  readonly id: unknown;
  readonly message: string;
}

/** The plugin's advice names its methods. Here it names the commands. */
export function inCommandWords(message: string): string {
  return message
    .replace("rebuildTree({ orphans: 'makeRoots' })", '"rebuild --orphans makeRoots"')
    .replace(/(Model\.)?rebuildTree\(\)/, '"rebuild"')
    .replace(/, or raise the lockTimeoutMs option/, '');
}

function problemLine({ kind, id, message }: Problem): string {
  return `${toText(id)}  ${kind}  ${inCommandWords(message)}`;
}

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

export interface RebuildOptions extends CollectionOptions {
  readonly dryRun?: boolean;
  readonly order?: string;
  readonly orphans: 'fail' | 'makeRoots';
}

export async function rebuild(connection: Connection, options: RebuildOptions, terminal: Terminal): Promise<number> {
  const { dryRun = false, orphans } = options;
  const trees = await openTrees(connection, options);
  const model = modelFor(trees);
  const order = options.order?.replaceAll(',', ' ');
  const sortFields = order?.match(/[^\s+-]\S*/g)?.filter((field) => field !== 'nvDivDv');
  await requireFields(trees.nodes, sortFields ?? [], '--order');

  const total = await countNodes(trees);
  terminal.progress('Reading', 0, total);
  const stopWatching = watch(trees, 'read', (count) => terminal.progress('Reading', count, total));
  const onProgress = ({ checked }: { checked: number }) => {
    stopWatching();
    terminal.progress('Rebuilding', checked, total);
  };
  const request = { scope: trees.scope, order, dryRun, orphans, onProgress };
  const { checked, changed, problems } = await model.rebuildTree(request).catch((error) => {
    if (!(error instanceof TreeError) || !error.problems) throw error;
    return { checked: error.checked ?? 0, changed: 0, problems: error.problems };
  });
  const found = `Checked ${counted(checked, 'node')}`;
  if (problems.length > 0 && orphans === 'fail') {
    const summary = `${found}: ${counted(problems.length, 'problem')}. Nothing was changed.`;
    await terminal.writeLines([...problems.map(problemLine), summary]);
    return 1;
  }

  const indexes = missingIndexes(trees, model);
  if (!dryRun) await createIndexes(trees, indexes);
  const [change, create] = dryRun ? ['would change', 'would create'] : ['changed', 'created'];
  const indexed =
    indexes.length > 0 ? `, and ${create} ${indexes.length} ${indexes.length > 1 ? 'indexes' : 'index'}` : '';
  await terminal.writeLines([
    ...problems.map((problem) => problemLine({ ...problem, message: '' }).trimEnd()),
    `${found}, ${change} ${number(changed)}${indexed}.`,
  ]);
  return 0;
}
