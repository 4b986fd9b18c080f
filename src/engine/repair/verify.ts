/**
 * Checks a tree without taking its lock. One pass in key order finds suspects, some of them only because a writer was
 * at work. A suspect is reported once it looks the same before and after the change in progress has ended.
 */

import { isSortKey, lastPosition, parentSortKey } from '../../keys/sort-key.js';
import { causeOf } from '../lock/failure.js';
import { readRecords, withKeys } from '../lock/record.js';
import { Deadline } from '../lock/waiting.js';
import { anyOf } from '../store/driver.js';
import { type KeyPattern, missingIndexes } from '../store/indexes.js';
import { chunks } from '../store/lists.js';
import { childOf, idAt, type Place, type Row, SORT_KEY, type Tree, topOf, treeInfoAt } from '../store/place.js';
import { RANGES_PER_QUERY, type Reader } from '../store/reader.js';
import { sameValue, valueKey } from '../store/values.js';
import { Ancestry, diagnose, type Finding } from './diagnose.js';
import { differences, MAX_PROBLEMS, problem, type TreeProblem } from './problems.js';

const ROWS_PER_REPLY = 10_000;
const SUSPECTS_PER_ROUND = 1000;
/** Damage on a node that is written all the time never looks the same twice. It is believed after this many looks. */
const MOST_LOOKS = 200;

export interface VerifyResult<Id = unknown> {
  /** Whether nothing is wrong. */
  ok: boolean;
  /** The number of nodes read. */
  checked: number;
  /** What is wrong, up to 100,000 entries. */
  problems: TreeProblem<Id>[];
  /** The key patterns of the tree's indexes that the collection lacks, if any. They have no bearing on `ok`. */
  missingIndexes?: KeyPattern[];
}

interface Open {
  readonly place: Place;
  readonly childCount: unknown;
  children: number;
}

/** Follows one tree's rows in key order, and names every node that may be damaged. Memory grows with the depth only. */
class Pass {
  readonly suspects = new Map<string, unknown>();
  private readonly open: Open[];

  constructor(readonly ancestry: Ancestry) {
    this.open = [{ place: topOf(ancestry.tree), childCount: undefined, children: 0 }];
  }

  private suspect(id: unknown): void {
    if (id !== null) this.suspects.set(valueKey(id), id);
  }

  closeUpTo(sortKey: string): void {
    const { open } = this;
    while (open.length > 1 && !sortKey.startsWith((open.at(-1) as Open).place.sortKey)) {
      const { place, childCount, children } = open.pop() as Open;
      if (childCount !== children) this.suspect(idAt(place));
    }
  }

  visit(row: Row, parentId: unknown): void {
    const { sortKey, childCount = 0 } = row.treeInfo ?? {};
    if (isSortKey(sortKey)) this.closeUpTo(sortKey);
    const parent = this.open.at(-1) as Open;
    if (
      isSortKey(sortKey) &&
      parentSortKey(sortKey) === parent.place.sortKey &&
      sameValue(parentId, idAt(parent.place))
    ) {
      const place = childOf(parent.place, row._id, lastPosition(sortKey));
      parent.children++;
      this.open.push({ place, childCount, children: 0 });
      if (differences(row.treeInfo ?? {}, treeInfoAt(place, childCount, 0)).length > 0) this.suspect(row._id);
    } else {
      for (const id of [row._id, parentId]) this.suspect(id);
      if (sortKey === parent.place.sortKey) this.suspect(idAt(parent.place));
    }
  }
}

/** Returns once the leased change that is in progress now, if any, has ended. A transaction is never seen half done. */
async function outwaitChange(reader: Reader, tree: Tree): Promise<void> {
  const { store } = reader;
  if (reader.session?.inTransaction()) return;
  const deadline = new Deadline(store);
  const alive = { ...withKeys([tree.key]), $expr: { $gt: ['$until', '$$NOW'] } };
  const noteId = async () => (await readRecords(store, alive))[0]?.note?.id;
  const first = await noteId();
  while (first !== undefined && first === (await noteId()))
    await deadline.pauseOrGiveUp().catch((error) => Promise.reject(causeOf(error)));
}

async function confirm(reader: Reader, ancestry: Ancestry, ids: readonly unknown[]): Promise<Finding[]> {
  const confirmed: Finding[] = [];
  let doubtful = await diagnose(reader, ancestry, ids);
  for (let looks = 1; doubtful.length > 0 && looks < MOST_LOOKS; looks++) {
    const before = new Map(doubtful.map(({ id, evidence }) => [valueKey(id), evidence]));
    await outwaitChange(reader, ancestry.tree);
    const again = await diagnose(
      reader,
      ancestry,
      doubtful.map(({ id }) => id),
    );
    doubtful = [];
    for (const finding of again)
      (before.get(valueKey(finding.id)) === finding.evidence ? confirmed : doubtful).push(finding);
  }
  return [...confirmed, ...doubtful];
}

export async function verifyTrees(reader: Reader, trees: readonly Tree[]): Promise<VerifyResult> {
  const result: VerifyResult = { ok: true, checked: 0, problems: [] };
  const reported = new Set<string>();
  const { layout } = reader.store;
  const examine = async ({ ancestry, suspects }: Pass) => {
    const ids = [...suspects].flatMap(([key, id]) => (reported.has(key) ? [] : [id]));
    suspects.clear();
    if (ids.length === 0 || result.problems.length >= MAX_PROBLEMS) return;
    for (const { id, kinds } of await confirm(reader, ancestry, ids)) {
      reported.add(valueKey(id));
      result.problems.push(...kinds.map((kind) => problem(kind, id)));
    }
  };
  const sort = Object.fromEntries([...layout.scopeFields, SORT_KEY].map((field) => [field, 1] as const));
  for (const some of chunks(trees, RANGES_PER_QUERY)) {
    const passes = new Map(some.map((tree) => [tree.key, new Pass(new Ancestry(reader, tree))]));
    const filter = anyOf(some.map((tree) => layout.inTree(tree)));
    for await (const row of await reader.cursor(filter, { sort, allowDiskUse: true, batchSize: ROWS_PER_REPLY })) {
      const pass = passes.get(layout.treeOf(row).key);
      if (!pass) continue;
      result.checked++;
      pass.visit(row, row[layout.parentField] ?? null);
      if (pass.suspects.size >= SUSPECTS_PER_ROUND) await examine(pass);
    }
    for (const pass of passes.values()) {
      pass.closeUpTo('');
      await examine(pass);
    }
  }
  const missing = await missingIndexes(reader.store);
  return {
    ok: result.problems.length === 0,
    checked: result.checked,
    problems: result.problems.slice(0, MAX_PROBLEMS),
    ...(missing.length > 0 && { missingIndexes: missing }),
  };
}
