/** Copies the nodes that a change removes to the trash, ahead of all its other writes. */

import { TreeError } from '../../errors.js';
import { Failure } from '../lock/failure.js';
import type { Lock } from '../lock/lock.js';
import { type Step, stepsOf } from '../plan/steps.js';
import type { Trashing } from '../plan/trashing.js';
import { anyOf, type Filter, UNALTERED } from '../store/driver.js';
import { chunks, getOrAdd } from '../store/lists.js';
import { type Row, SORT_KEY } from '../store/place.js';
import { batchesOf, RANGES_PER_QUERY, Reader, unalteredRows, WHOLE_ROWS } from '../store/reader.js';
import { BODY, type Copy, HEAD, hex, partsOf, prefixOfChange, trashId } from '../store/trash.js';
import { sameValue, valueKey } from '../store/values.js';

/** So many nodes are in memory at a time, besides the tops. */
export const COPIES_PER_COMMAND = 2500;
const LARGEST_DOCUMENT = 16 * 2 ** 20;

async function* rowsOf(lock: Lock, { step, spans, singles }: Trashing): AsyncGenerator<readonly Row[]> {
  const { store, session, trees } = lock;
  const reader = new Reader(store, session, { ...WHOLE_ROWS, trees });
  const filters = spans
    ? [...chunks(spans, RANGES_PER_QUERY)].map((some) => anyOf(some.map((span) => store.layout.inSpan(span))))
    : [store.layout.inTree(step.tree)];
  for (const filter of filters) {
    const cursor = await reader.cursor(filter, {
      ...UNALTERED,
      sort: { [SORT_KEY]: 1 },
      batchSize: COPIES_PER_COMMAND,
    });
    yield* batchesOf<Row>(cursor);
  }
  for (const some of chunks(singles, COPIES_PER_COMMAND)) {
    const unread = some.filter(({ row }) => !unalteredRows.has(row as Row)).map(({ id }) => id);
    const found = await reader.byIds(unread, UNALTERED);
    yield some.flatMap<Row>(({ id, row }) => unalteredRows.get(row as Row) ?? found.get(valueKey(id)) ?? []);
  }
}

/** The heads go last, as they tell the sizes. */
export async function copyToTrash(
  lock: Lock,
  trashing: Trashing,
  stamp: number,
  insert: (copies: readonly Copy[]) => Promise<unknown>,
): Promise<void> {
  const { store } = lock;
  const { tree, nonce, seq } = trashing.step;
  const prefix = prefixOfChange(tree, stamp, nonce);
  const byTop = new Map<string, Trashing['items'][0] & { item: string; size: number; node: Row }>();
  const open = (item: Trashing['items'][0]) =>
    getOrAdd(byTop, valueKey(item.id), () => ({ ...item, item: prefix + hex(byTop.size), size: 0, node: {} }));
  let waiting: Copy[] = [];
  const add = (row: Row, item: ReturnType<typeof open>) => {
    const { treeInfo: _, ...node } = row;
    if (sameValue(row._id, item.id)) item.node = row;
    else waiting.push({ _id: trashId(store, BODY + item.item + hex(item.size)), node });
    item.size++;
  };
  const send = async (least: number) => {
    if (waiting.length < least) return;
    const copies = waiting;
    waiting = [];
    await lock.check();
    await insert(copies);
  };

  for (const item of trashing.items.map(open)) for (const row of item.rows ?? []) add(row, item);
  for await (const rows of rowsOf(lock, trashing)) {
    await send(COPIES_PER_COMMAND);
    for (const row of rows) {
      // A node belongs to the nearest top, as one that was deleted before its parent is an item of its own.
      const top = [...(row.treeInfo?.path ?? []), row._id].findLast((id) => byTop.has(valueKey(id)));
      add(
        row,
        byTop.get(valueKey(top)) ??
          open({ id: row._id, from: { parentId: store.layout.parentIdOf(row), afterId: null } }),
      );
    }
  }
  const deletedAt = new Date();
  for (const { id, item, from, size, node } of [...byTop.values()].filter(({ size }) => size > 0)) {
    const head = { _id: trashId(store, HEAD + item), top: id, from, size, deletedAt, ...(seq && { seq }), node };
    if (store.driver.BSON.calculateObjectSize(head) > LARGEST_DOCUMENT) {
      const message = `Node ${id} is too large for the trash. Make it smaller, or delete it with trash: false.`;
      throw new Failure('refused', new TreeError('TREE_LIMIT', message, [id]));
    }
    waiting.push(head);
    await send(COPIES_PER_COMMAND);
  }
  await send(1);
}

export async function deleteFromTrash({ store, writeOptions }: Lock, filters: readonly Filter[]): Promise<void> {
  if (filters.length > 0)
    await store.trash.bulkWrite(
      filters.map((filter) => ({ deleteMany: { filter } })),
      writeOptions,
    );
}

export function deleteRestored(lock: Lock, steps: readonly Step[]): Promise<void> {
  return deleteFromTrash(
    lock,
    stepsOf(steps, 'restored').flatMap(({ heads }) => [...partsOf(lock.store, heads)]),
  );
}
