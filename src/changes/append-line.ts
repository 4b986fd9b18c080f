/** Appends that wait for the same tree share one change, so that many at once cost little more than one. */
import { TreeError } from '../errors.js';
import { Patience } from '../lock/waiting.js';
import type { Store } from '../store/store.js';
import type { Row } from '../store/values.js';
import type { Context } from './change.js';
import { insertEach } from './insert-each.js';

const LARGEST_GROUP = 1000;

interface Waiter {
  readonly row: Row;
  readonly patience: Patience;
  resolve(): void;
  reject(error: unknown): void;
}

const linesOf = new WeakMap<Store, Map<string, Waiter[]>>();

/** For a call without a session or rules, which leaves nothing that sets it apart but its options. */
export function appendInLine(context: Context, row: Row, options: Row): Promise<void> {
  const { store } = context;
  const lines = linesOf.get(store) ?? new Map<string, Waiter[]>();
  linesOf.set(store, lines);
  const key = store.layout.treeOf(row).key + JSON.stringify(options);
  return new Promise((resolve, reject) => {
    const waiter = { row, patience: new Patience(store.lockTimeoutMs), resolve, reject };
    if (lines.get(key)?.push(waiter)) return;
    const line = [waiter];
    lines.set(key, line);
    void serve(context, line, options, () => lines.delete(key));
  });
}

async function serve(context: Context, line: Waiter[], options: Row, close: () => void): Promise<void> {
  while (line.length > 0) {
    const group = new Map(line.splice(0, LARGEST_GROUP).map((waiter) => [waiter.row, waiter]));
    const settle = (row: Row, error?: unknown) => {
      const waiter = group.get(row);
      group.delete(row);
      if (error) waiter?.reject(error);
      else waiter?.resolve();
    };
    try {
      const [longestWaiting] = group.values();
      await insertEach(context, {
        rows: [...group.keys()],
        options,
        patience: longestWaiting?.patience,
        isPlainAppend: true,
        settle,
      });
    } catch (error) {
      const isBusy = error instanceof TreeError && error.code === 'TREE_BUSY';
      const [, ...others] = group.values();
      const stillPatient = new Set(others.filter((waiter) => isBusy && waiter.patience.remainingMs > 0));
      for (const waiter of group.values()) if (!stillPatient.has(waiter)) waiter.reject(error);
      line.unshift(...stillPatient);
    }
  }
  close();
}
