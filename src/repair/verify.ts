/**
 * Checks a tree without taking its lock. One pass in key order finds suspects, some of them only because a writer was
 * at work. A suspect is reported once it looks the same before and after the change in progress has ended.
 */
import { isSortKey, lastPosition, parentSortKey } from '../keys/sort-key.js';
import { readRecords, withKeys } from '../lock/record.js';
import { Patience } from '../lock/waiting.js';
import { childOf, idAt, type Place, SORT_KEY, type Tree, topOf, treeInfoAt } from '../store/place.js';
import type { Reader } from '../store/reader.js';
import { sameValue, valueKey } from '../store/values.js';
import { diagnose, type Finding } from './diagnose.js';
import { differences, MAX_PROBLEMS, problem, type TreeProblem } from './problems.js';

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
}

interface Open {
  readonly place: Place;
  readonly childCount: unknown;
  children: number;
}

/** Yields the id of every node that may be damaged. Memory grows with the depth only. */
async function* suspects(reader: Reader, tree: Tree, result: VerifyResult): AsyncGenerator<unknown> {
  const { layout } = reader.store;
  const open: Open[] = [{ place: topOf(tree), childCount: undefined, children: 0 }];
  const closeUpTo = (sortKey: string): unknown[] => {
    const miscounted = [];
    while (open.length > 1 && !sortKey.startsWith((open.at(-1) as Open).place.sortKey)) {
      const { place, childCount, children } = open.pop() as Open;
      if (childCount !== children) miscounted.push(idAt(place));
    }
    return miscounted;
  };

  for await (const row of await reader.cursor(layout.inTree(tree), { sort: { [SORT_KEY]: 1 }, allowDiskUse: true })) {
    result.checked++;
    const { sortKey, childCount } = row.treeInfo ?? {};
    const found = isSortKey(sortKey) ? closeUpTo(sortKey) : [];
    const parent = open.at(-1) as Open;
    const parentId = layout.parentIdOf(row);
    if (
      isSortKey(sortKey) &&
      parentSortKey(sortKey) === parent.place.sortKey &&
      sameValue(parentId, idAt(parent.place))
    ) {
      const place = childOf(parent.place, row._id, lastPosition(sortKey));
      parent.children++;
      open.push({ place, childCount, children: 0 });
      if (differences(row.treeInfo, treeInfoAt(place, childCount, 0)).length > 0) found.push(row._id);
    } else {
      found.push(row._id);
      if (parentId !== null) found.push(parentId);
      if (sortKey === parent.place.sortKey && open.length > 1) found.push(idAt(parent.place));
    }
    if (found.length > 0) yield* found;
  }
  yield* closeUpTo('');
}

/** Returns once the leased change that is in progress now, if any, has ended. A transaction is never seen half done. */
async function outwaitChange(reader: Reader, tree: Tree): Promise<void> {
  const { store } = reader;
  if (reader.session?.inTransaction()) return;
  const patience = new Patience(store.lockTimeoutMs);
  const alive = { ...withKeys([tree.key]), $expr: { $gt: ['$until', '$$NOW'] } };
  const noteId = async () => (await readRecords(store, alive))[0]?.note?.id;
  const first = await noteId();
  while (first !== undefined && first === (await noteId())) await patience.pauseOrGiveUp();
}

async function confirm(reader: Reader, tree: Tree, ids: readonly unknown[]): Promise<Finding[]> {
  const confirmed: Finding[] = [];
  let doubtful = await diagnose(reader, tree, ids);
  for (let looks = 1; doubtful.length > 0 && looks < MOST_LOOKS; looks++) {
    const before = new Map(doubtful.map(({ id, evidence }) => [valueKey(id), evidence]));
    await outwaitChange(reader, tree);
    const again = await diagnose(
      reader,
      tree,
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
  for (const tree of trees) {
    const round = new Map<string, unknown>();
    const examine = async () => {
      for (const { id, kinds } of await confirm(reader, tree, [...round.values()])) {
        reported.add(valueKey(id));
        result.problems.push(...kinds.map((kind) => problem(kind, id)));
      }
      round.clear();
    };
    for await (const id of suspects(reader, tree, result)) {
      if (result.problems.length >= MAX_PROBLEMS || reported.has(valueKey(id))) continue;
      if (round.set(valueKey(id), id).size >= SUSPECTS_PER_ROUND) await examine();
    }
    if (round.size > 0) await examine();
  }
  return {
    ok: result.problems.length === 0,
    checked: result.checked,
    problems: result.problems.slice(0, MAX_PROBLEMS),
  };
}
