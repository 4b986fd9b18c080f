/** Inserts into one tree wait in line. Neighbouring appends share a change, so many cost little more than one. */
import { isBusy } from '../errors.js';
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
  readonly patience: Patience;
  /** Set for an insert that is no plain append, and so has a change of its own. */
  readonly startAlone?: () => void;
  resolve(): void;
  reject(error: unknown): void;
}

class Line {
  private waiters: Waiter[] = [];

  constructor(
    private readonly context: Context,
    private readonly tree: Tree,
    private readonly options: Row,
  ) {}

  add(row: Row, placing: Placing): Promise<void> {
    const { context, options } = this;
    const patience = new Patience(context.store.lockTimeoutMs);
    return new Promise((resolve, reject) => {
      if (!placing.target && !placing.precondition) return void this.waiters.push({ row, patience, resolve, reject });
      const timer = setTimeout(() => {
        this.waiters = this.waiters.filter((waiter) => waiter.row !== row);
        reject(patience.busy());
      }, patience.remainingMs);
      const startAlone = () => {
        clearTimeout(timer);
        insertRows(context, { rows: [row], options, patience, ...placing }).then(resolve, reject);
      };
      this.waiters.push({ row, patience, startAlone, resolve, reject });
    });
  }

  async serve(close: () => void): Promise<void> {
    for (let next = this.waiters.shift(); next; next = this.waiters.shift()) {
      // From here on the tree's own queue keeps the order, so a lone insert need not be waited for.
      if (next.startAlone) next.startAlone();
      else await this.serveGroup(next);
    }
    close();
  }

  private gatherInto(group: Map<Row, Waiter>): Row[] {
    const end = this.waiters.findIndex((waiter, index) => waiter.startAlone || group.size + index >= LARGEST_GROUP);
    for (const waiter of this.waiters.splice(0, end < 0 ? LARGEST_GROUP : end)) group.set(waiter.row, waiter);
    return [...group.keys()];
  }

  private async serveGroup(first: Waiter): Promise<void> {
    const { context, tree, options } = this;
    const { patience } = first;
    const group = new Map([[first.row, first]]);
    const settle = (row: Row, error?: unknown) => {
      const waiter = group.get(row);
      group.delete(row);
      if (error) waiter?.reject(error);
      else waiter?.resolve();
    };
    // Those who are here now share a failure to get the lock. Those who come during the wait share only the change.
    this.gatherInto(group);
    const appendAll = (change: Change) => this.append(change, this.gatherInto(group));
    try {
      try {
        const remember = await runChange(context, [tree], appendAll, { patience });
        remember?.();
        for (const row of group.keys()) settle(row);
      } catch (error) {
        if (!(error instanceof WrongGuess) && !isAboutTheNodes(error)) throw error;
        await insertEach(context, { rows: [...group.keys()], options, patience, settle });
      }
    } catch (error) {
      const stillPatient = [...group.values()].filter(
        (waiter) => isBusy(error) && waiter !== first && waiter.patience.remainingMs > 0,
      );
      for (const { row } of stillPatient) group.delete(row);
      for (const row of group.keys()) settle(row, error);
      this.waiters.unshift(...stillPatient);
    }
  }

  private async append(change: Change, rows: Row[]): Promise<(() => void) | undefined> {
    const { tree, options } = this;
    if (canAppendQuickly(change, tree, rows, options)) return appendQuickly(change, tree, rows);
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
  const line = lines.get(key) ?? new Line(context, tree, options);
  const inserted = line.add(row, placing);
  if (!lines.has(key)) {
    lines.set(key, line);
    void line.serve(() => lines.delete(key));
  }
  return inserted;
}
