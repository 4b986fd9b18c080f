/** Makes the entries of a change, and stores them in its transaction. Under a lease, `lease/entries.ts` stores them. */
import type { Transaction } from '../lock/transaction.js';
import type { Lock } from '../lock/types.js';
import type { Effect, TracedMove } from '../plan/operations.js';
import type { Plan } from '../plan/plan.js';
import type { SiblingsWant } from '../plan/slice.js';
import type { EntryStep } from '../plan/steps.js';
import { updateRecords } from '../store/bulks.js';
import type { Collection } from '../store/driver.js';
import { getOrAdd } from '../store/lists.js';
import type { Tree } from '../store/place.js';
import type { Fields } from '../store/values.js';
import type { Entry } from './entry.js';
import { headsUnder } from './heads.js';
import { Neighbours } from './neighbours.js';
import { MOST_MOVES } from './trace.js';

/** Very long ids could take an entry past the size of a document. Below this many moves it is not worth measuring. */
const [MOST_BYTES, FEW_MOVES] = [8_000_000, 100];

/** One call of the application's. All of its operations in a change share an entry. */
export interface Author {
  readonly meta?: unknown;
}

/** An entry that has yet to get its place in a tree's history. */
interface Draft extends Pick<Entry, 'meta' | 'moves' | 'undoes'> {
  readonly tree: Tree;
}

/** Gives each its `seq`. Where a tree has a gap, an entry without moves comes first. */
export async function numbered(lock: Lock, drafts: readonly Draft[]): Promise<EntryStep[]> {
  if (drafts.length === 0) return [];
  const heads = await headsUnder(lock, [...new Map(drafts.map(({ tree }) => [tree.key, tree])).values()]);
  const at = new Date();
  const steps: EntryStep[] = [];
  const add = ({ tree: { key }, meta, moves, undoes }: Draft) => {
    const { seq: previous = 0, next: seq = 0, hasGap } = heads.get(key) ?? {};
    const fields = { ...(meta !== undefined && { meta }), moves, ...(undoes !== undefined && { undoes }) };
    const entry = { _id: `${key} ${seq}`, tree: key, previous, seq, at, ...fields };
    steps.push({ kind: 'entry', entry, ...(hasGap && { closesGap: true }) });
    heads.set(key, { seq, next: seq + 1, hasGap: false });
  };
  for (const draft of drafts) {
    if (draft.moves && heads.get(draft.tree.key)?.hasGap) add({ tree: draft.tree, moves: null });
    add(draft);
  }
  return steps;
}

/** The moves of each call in each tree, in the order of the calls. */
function byCallAndTree(effects: readonly Effect[], authors: readonly Author[]) {
  const parts: { key: string; author: Author; undoes: number | undefined; traced: TracedMove[] | null }[] = [];
  const latest = new Map<string, (typeof parts)[0]>();
  for (const [index, { operation, trace }] of effects.entries()) {
    const author = authors[index] as Author;
    for (const [key, moves] of trace ?? []) {
      if (latest.get(key)?.author !== author) latest.delete(key);
      const part = getOrAdd(latest, key, () => {
        parts.push({ key, author, undoes: operation.kind === 'undo' ? operation.seq : undefined, traced: [] });
        return parts.at(-1) as (typeof parts)[0];
      });
      if (!moves || !part.traced || part.traced.push(...moves) > MOST_MOVES) part.traced = null;
    }
  }
  return parts;
}

/** `authors` has the call of each operation. `load` adds siblings to the plan's slice. */
export async function entriesOf(
  lock: Lock,
  { draft, effects }: Plan,
  authors: readonly Author[],
  load: (wants: readonly SiblingsWant[]) => Promise<void>,
): Promise<EntryStep[]> {
  const parts = byCallAndTree(effects, authors);
  const neighbours = new Neighbours(draft.slice);
  const wants = neighbours.wantsFor(parts.flatMap(({ traced }) => traced ?? []));
  if (wants.length > 0) await load(wants);

  const trees = new Map(lock.trees.map((tree) => [tree.key, tree]));
  const drafts = parts.flatMap(({ key, author, undoes, traced }) => {
    const moves = traced && neighbours.name(traced);
    if (moves?.length === 0) return [];
    const isHuge = moves && moves.length > FEW_MOVES && lock.store.driver.BSON.calculateObjectSize(moves) > MOST_BYTES;
    return { tree: trees.get(key) as Tree, meta: author.meta, undoes, moves: isHuge ? null : moves };
  });
  return numbered(lock, drafts);
}

/** It is due for a change without entries too, as the claim of the record may have counted one. */
export async function storeInTransaction(transaction: Transaction, steps: readonly EntryStep[]): Promise<void> {
  const { store, records, writeOptions, presumedSeq } = transaction;
  const entries = steps.map(({ entry }) => entry);
  const lastSeqs = new Map(entries.map(({ tree, seq }) => [tree, seq]));
  if (presumedSeq !== undefined) {
    const key = records[0]?._id as string;
    if (getOrAdd(lastSeqs, key, () => records[0]?.seq as number) === presumedSeq) lastSeqs.delete(key);
  }
  if (entries.length > 0) {
    transaction.hasWritten = true;
    const [history, options] = [store.history as Collection<Fields>, { ...writeOptions, checkKeys: false }];
    const storing =
      entries.length > 1 ? history.insertMany(entries, options) : history.insertOne(entries[0] as Fields, options);
    await storing.catch((error) => {
      store.memory.comparedTrees.clear();
      throw error;
    });
  }
  const statements = [...lastSeqs].map(([_id, seq]) => ({
    updateOne: { filter: { _id }, update: { $set: { seq, hasGap: false } } },
  }));
  if (statements.length > 0) await updateRecords(store, statements, writeOptions);
}
