/** The calls that make all that is under a node look like nested input. */
import { AsyncResource } from 'node:async_hooks';
import { wouldRefuse } from '../changes/change.js';
import { submitOne } from '../changes/submit.js';
import { invalidOption } from '../errors.js';
import { type CallOptions, readOptions } from '../model/arguments.js';
import { withContext } from '../model/context.js';
import type { AnyModel } from '../model/internals.js';
import { baseModelOf } from '../model/open.js';
import { idOf, parentIdFrom } from '../model/references.js';
import { settingsOf } from '../model/settings.js';
import type { ArrangeOperation, Entry } from '../plan/operations.js';
import type { Row } from '../store/place.js';
import { sameValue } from '../store/values.js';
import { flatten } from './flatten.js';
import { addUnlisted, match, type Reshaping, refuseStrangers, refuseUnknown, valuesOf } from './matching.js';
import { treeAround } from './stored.js';
import { SyncedFields } from './syncing.js';
import { located } from './validated.js';

async function reshape<T>(
  model: AnyModel,
  call: string,
  nodes: unknown,
  options: CallOptions,
  work: (reshaping: Reshaping) => Promise<T>,
): Promise<T> {
  if (!Array.isArray(nodes)) throw invalidOption(`${call}() takes an array of nodes, each with its children.`);
  const input = flatten(call, nodes, settingsOf(model));
  const parentId = parentIdFrom(model, options.parent);
  // Nodes that are all stored can say for themselves which tree is meant.
  const isToldByNodes = call === 'arrangeTree' && parentId === null && !options.scope && nodes.length > 0;
  const example = isToldByNodes ? located(() => idOf(model, nodes[0]), input.describe, 0) : options.parent;
  const tree = await treeAround(model, call, example, options, isToldByNodes ? 'node' : 'parent');
  return withContext(model, options, undefined, (context) => work({ ...input, call, model, context, tree, parentId }));
}

const parentIdIn = (entries: readonly Entry[], { parent }: Entry, top: unknown) =>
  parent === undefined ? top : entries[parent]?.row._id;

/** Whether the entries are the stored rows, in tree order, each under its stored parent and with its stored fields. */
function areAsStored({ context, parentId }: Reshaping, entries: readonly Entry[], rows: readonly Row[]): boolean {
  const { layout } = context.store;
  const isAsStored = (entry: Entry, index: number) =>
    entry.row === rows[index] &&
    !entry.update &&
    sameValue(layout.parentIdOf(entry.row), parentIdIn(entries, entry, parentId));
  return entries.length === rows.length && entries.every(isAsStored);
}

function operationFor(reshaping: Reshaping, entriesFor: (rows: readonly Row[]) => Promise<Entry[]>): ArrangeOperation {
  const { call, items, parentId, tree } = reshaping;
  const describe = (index: number) => (index < items.length ? reshaping.describe(index) : 'a node that is kept');
  // Bound, because the application's middleware may read its async context, and a batch runs in its first caller's.
  const arrange = AsyncResource.bind(async (rows: readonly Row[]) => {
    const entries = await entriesFor(rows);
    return areAsStored(reshaping, entries, rows) ? undefined : { entries, describe };
  });
  return { kind: 'arrange', parentId, likelyTree: tree, needsWholeRows: call === 'syncTree', arrange };
}

function keyFieldOf(model: AnyModel, { key, pathField }: CallOptions): string {
  if (key !== undefined && pathField !== undefined)
    throw invalidOption('syncTree() matches by key or by pathField, not by both.');
  const field = pathField ?? key ?? '_id';
  const models = [model, ...Object.values(baseModelOf(model).discriminators ?? {})];
  if (models.some(({ schema }) => schema.pathType(field) === 'real')) return field;
  throw invalidOption(`${model.modelName} has no path "${field}" to match nodes by.`);
}

async function sync(reshaping: Reshaping, options: CallOptions) {
  const { model, context, parentId } = reshaping;
  const field = keyFieldOf(model, options);
  const key = { field, values: valuesOf(reshaping, field), isPath: options.pathField !== undefined };
  const ids = field === '_id' ? key.values : valuesOf(reshaping, '_id');
  const fields = new SyncedFields(reshaping);
  const counts = { insertedCount: 0, modifiedCount: 0, movedCount: 0, deletedCount: 0 };
  let dropped: Row[] = [];

  const operation = operationFor(reshaping, async (rows) => {
    const matched = await match(reshaping, key, rows);
    await refuseStrangers(reshaping, '_id', ids, matched);
    if (field !== '_id' && !key.isPath && parentId !== null)
      await refuseStrangers(reshaping, field, key.values, matched);
    const entries = await fields.entries(matched);
    const isMoved = (entry: Entry) =>
      entry.row.treeInfo &&
      !sameValue(context.store.layout.parentIdOf(entry.row), parentIdIn(entries, entry, parentId));
    counts.insertedCount = entries.filter(({ row }) => !row.treeInfo).length;
    counts.modifiedCount = entries.filter(({ update }) => update).length;
    counts.movedCount = entries.filter(isMoved).length;
    counts.deletedCount = await addUnlisted(reshaping, entries, rows, options.missing ?? 'fail');
    const kept = new Set(counts.deletedCount > 0 ? entries.map(({ row }) => row) : rows);
    dropped = rows.filter((row) => !kept.has(row));
    return entries;
  });

  // Delete hooks run once, so they run ahead of the lock, where a retry cannot take back what they write.
  const { beforeRemove } = context.rules;
  const refusal =
    (options.dryRun || (beforeRemove && options.missing === 'delete')) && (await wouldRefuse(context, operation));
  if (refusal) throw refusal;
  if (options.dryRun) return counts;
  await beforeRemove?.(dropped.toSorted((a, b) => Number(b.treeInfo?.depth) - Number(a.treeInfo?.depth)));
  await submitOne(context, operation);
  return counts;
}

async function arrange(reshaping: Reshaping): Promise<void> {
  const { model, items, describe, context } = reshaping;
  const ids = items.map(({ node }, index) => located(() => idOf(model, node), describe, index));
  const operation = operationFor(reshaping, async (rows) => {
    const matched = await match(reshaping, { field: '_id', values: ids, isPath: false }, rows);
    await refuseStrangers(reshaping, '_id', ids, matched);
    refuseUnknown(reshaping, ids, matched);
    const entries = items.map(({ parent }, index) => ({ row: matched[index] as Row, parent }));
    await addUnlisted(reshaping, entries, rows, 'fail');
    return entries;
  });
  await submitOne(context, operation);
}

export const arrangeStatics = {
  async arrangeTree(this: AnyModel, nodes: unknown, given?: unknown) {
    return reshape(
      this,
      'arrangeTree',
      nodes,
      readOptions('arrangeTree', given, 'parent', 'scope', 'session'),
      arrange,
    );
  },

  async syncTree(this: AnyModel, nodes: unknown, given?: unknown) {
    const options = readOptions(
      'syncTree',
      given,
      'parent',
      'key',
      'pathField',
      'missing',
      'dryRun',
      'scope',
      'session',
    );
    return reshape(this, 'syncTree', nodes, options, (reshaping) => sync(reshaping, options));
  },
};
