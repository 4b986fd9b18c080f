/** Inserts into one tree wait in line. Neighbouring appends share a change, so many cost little more than one. */
import { TreeError } from '../errors.js';
import { Patience } from '../lock/waiting.js';
import type { Tree } from '../store/place.js';
import type { Store } from '../store/store.js';
import type { Row } from '../store/values.js';
import { type Change, type Context, isAboutTheNodes, runChange } from './change.js';
import { insertRows } from './insert.js';
import { insertEach } from './insert-each.js';
import { Insertion, type InsertRequest } from './insertion.js';
import { appendQuickly, canAppendQuickly, WrongGuess } from './quick-append.js';

const LARGEST_GROUP = 1000;

type Placing = Pick<InsertRequest, 'target' | 'precondition'>;

interface Waiter {
  readonly row: Row;
  readonly placing: Placing;
  readonly patience: Patience;
  resolve(): void;
  reject(error: unknown): void;
}

function isAppend({ placing }: Waiter): boolean {
  return !placing.target && !placing.precondition;
}

class Line {
  readonly waiters: Waiter[] = [];

  constructor(
    private readonly context: Context,
    private readonly tree: Tree,
    private readonly options: Row,
  ) {}

  async serve(close: () => void): Promise<void> {
    for (let next = this.waiters.shift(); next; next = this.waiters.shift()) {
      const { row, placing, patience, resolve, reject } = next;
      if (isAppend(next)) await this.serveGroup(next);
      else
        await insertRows(this.context, { rows: [row], options: this.options, patience, ...placing }).then(
          resolve,
          reject,
        );
    }
    close();
  }

  private async serveGroup(first: Waiter): Promise<void> {
    const { context, tree, options, waiters } = this;
    const { patience } = first;
    const group = new Map([[first.row, first]]);
    const settle = (row: Row, error?: unknown) => {
      const waiter = group.get(row);
      group.delete(row);
      if (error) waiter?.reject(error);
      else waiter?.resolve();
    };
    // The group is made up under the lock, so that it has all who came during the wait.
    const appendAll = (change: Change) => {
      while (group.size < LARGEST_GROUP && waiters[0] && isAppend(waiters[0]))
        group.set(waiters[0].row, waiters.shift() as Waiter);
      return this.append(change, [...group.keys()]);
    };
    try {
      try {
        (await runChange(context, [tree], appendAll, { patience }))?.();
        for (const row of group.keys()) settle(row);
      } catch (error) {
        if (!(error instanceof WrongGuess) && !isAboutTheNodes(error)) throw error;
        await insertEach(context, { rows: [...group.keys()], options, patience, settle });
      }
    } catch (error) {
      const isBusy = error instanceof TreeError && error.code === 'TREE_BUSY';
      const stillPatient = [...group.values()].filter(
        (waiter) => isBusy && waiter !== first && waiter.patience.remainingMs > 0,
      );
      for (const { row } of stillPatient) group.delete(row);
      for (const row of group.keys()) settle(row, error);
      waiters.unshift(...stillPatient);
    }
  }

  private async append(change: Change, rows: Row[]): Promise<(() => void) | undefined> {
    const { tree, options } = this;
    if (canAppendQuickly(change, tree, rows)) return appendQuickly(change, tree, rows, options);
    // An earlier attempt may have placed them.
    for (const row of rows) if (row.treeInfo) delete row.treeInfo;
    await new Insertion(change, { rows, options }).run();
    return undefined;
  }
}

const linesOf = new WeakMap<Store, Map<string, Line>>();

/** For a call without a session or rules, which leaves nothing in its context that sets it apart but its options. */
export function insertInLine(context: Context, row: Row, options: Row, placing: Placing): Promise<void> {
  const { store } = context;
  const lines = linesOf.get(store) ?? new Map<string, Line>();
  linesOf.set(store, lines);
  const tree = store.layout.treeOf(row);
  const key = tree.key + JSON.stringify(options);
  return new Promise((resolve, reject) => {
    const line = lines.get(key) ?? new Line(context, tree, options);
    line.waiters.push({ row, placing, patience: new Patience(store.lockTimeoutMs), resolve, reject });
    if (lines.has(key)) return;
    lines.set(key, line);
    void line.serve(() => lines.delete(key));
  });
}
