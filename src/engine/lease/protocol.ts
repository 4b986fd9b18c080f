/**
 * How a change under a lease is all or nothing. Its note's state says what whoever holds the lease does about it:
 *
 *     open       The callers' own writes are being sent. Undo the change.
 *     witnessed  Its only own write is being sent. That node shows which of the next two states the note goes to.
 *     committed  The own writes are all made. Finish the steps; if the server refuses one in time, go to `cancelled`.
 *     cancelled  Undo the change.
 *
 * A state is stored before it is acted on. Nothing here relies on the lease's time.
 */

import { outcomeUnknown } from '../../errors.js';
import { withFreshReads } from '../lock/cluster.js';
import { causeOf, conflict, failureOf, isConflict, maybeWritten } from '../lock/failure.js';
import type { LockRequest } from '../lock/lock.js';
import { durably, type Note, type NoteState, readRecords, type TreeRecord } from '../lock/record.js';
import { stepsOf } from '../plan/steps.js';
import { SORT_KEY, type Tree } from '../store/place.js';
import { isNotAllowed, isRefusal } from '../store/server-errors.js';
import type { Intent } from '../write/steps.js';
import { Lease } from './lease.js';
import { countingEntries, deletePages, draftNote, readIntent, storeEntries } from './note.js';
import { settle } from './settle.js';
import { finishRestore } from './trash.js';

const REMEMBERED_UNDOS = 50;
/** A write of the state may reach only some of a note's records. The first of these that any of them has then holds. */
const BY_PRECEDENCE: NoteState[] = ['cancelled', 'open', 'committed', 'witnessed'];

/** Runs `work` once under the lease, and makes sure afterwards that what it has found or done stands. */
export async function underLease<T>(
  request: LockRequest,
  work: (lease: Lease) => Promise<T>,
  { keys = request.trees.map((tree) => tree.key), lender }: { keys?: readonly string[]; lender?: Lease } = {},
): Promise<T> {
  return withFreshReads(request.store, request.session, async (session) => {
    const lease = new Lease(request, keys, session, lender);
    try {
      await acquire(lease);
      const result = await work(lease);
      await end(lease);
      return result;
    } finally {
      await lease.hold.release();
    }
  });
}

/** Waits for the trees, and settles what an earlier holder left unfinished. */
async function acquire(lease: Lease): Promise<void> {
  for (;;) {
    const records = await lease.hold.claim();
    const note = records.find((record) => record.note)?.note;
    if (!note) return lease.begin(records);
    const involved = note.trees === 1 ? records : await readRecords(lease.store, { 'note.id': note.id });
    const carriers = involved.filter((record) => record.note?.id === note.id);
    const keys = carriers.map((record) => record._id);
    if (new Set([...lease.keys, ...keys]).size === lease.keys.length) {
      const states = carriers.map((record) => stateOf(record.note as Note));
      const state = BY_PRECEDENCE.find((each) => states.includes(each)) as NoteState;
      lease.noted = { note: { ...note, state }, keys, isInherited: true };
      await settleInherited(lease);
    } else {
      await lease.hold.release();
      await underLease(lease.request, async () => {}, { keys });
    }
  }
}

/** A note of format 1 or 2 has no state. Its change may have been acknowledged, unless the note is marked. */
function stateOf(note: Note): NoteState {
  return note.state ?? ('isDoomed' in note ? 'cancelled' : 'witnessed');
}

async function settleInherited(lease: Lease): Promise<void> {
  const { store, hold } = lease;
  const { note, keys } = lease.noted;
  // A note that is missing from some of its trees was either not acted on yet, or already being cleared.
  const intent = keys.length === note.trees ? await readIntent(store, note) : undefined;
  // The claim and the note must be proof against a failover, and a later holder may have deleted the pages meanwhile.
  await lease.confirm();
  const isUndone = intent
    ? !(await settle(lease, intent, { mayBeWriting: true }))
    : note.state === 'open' || note.state === 'cancelled';
  const remember = isUndone && { $push: { undone: { $each: [note.id], $slice: -REMEMBERED_UNDOS } } };
  if (!note.steps && !(await (remember ? hold.update(remember, keys) : hold.renew()))) throw conflict();
  await deletePages(store, note);
  if (!(await hold.update({ $unset: { note: 1 }, ...(note.steps && remember) }, keys))) throw conflict();
}

export interface Phases {
  /** The state in which the own writes are sent. */
  readonly state: Exclude<NoteState, 'cancelled'>;
  /** The callers' own writes. */
  begin(): Promise<void>;
  /** The steps, which anybody can run again. */
  finish(): Promise<void>;
}

/** Writes a change all or nothing. After an error none of it stays, unless that is a failure with `written: 'maybe'`. */
export async function protect(lease: Lease, intent: Intent, phases: Phases): Promise<void> {
  await leaveNote(lease, intent, phases.state);
  const isPaged = !lease.noted.note.steps;
  // A change without own writes stays open until its rehearsal is through, if its note had to start that way.
  const state = isPaged && phases.state === 'committed' ? 'open' : phases.state;
  let [isBegun, isWhole] = [false, false];
  try {
    if (isPaged) {
      // This also shows that no successor has dropped the note while it lacked a page or a record.
      await lease.amendNote({ state });
      await lease.setEach(countingEntries(intent.steps));
    }
    await phases.begin();
    isBegun = true;
    if (state === 'open') await lease.amendNote({ state: 'committed' });
    await phases.finish();
    isWhole = true;
    await finishRestore(lease, intent);
    await storeEntries(lease, intent.steps);
    await markSettled(lease, intent);
  } catch (error) {
    const isAnswered = isConflict(error) || isRefusal(causeOf(error)) || isNotAllowed(causeOf(error));
    // Nothing refuses the undo of an insert, so one whose reply is lost is taken back, and the change starts again.
    const isLostInsert = failureOf(error).kind === 'unanswered' && stepsOf(intent.steps, 'inserted').length > 0;
    const next = isBegun ? 'committed' : isAnswered || isLostInsert || state === 'open' ? 'cancelled' : state;
    // Should the cancellation not reach the note, a successor goes by the state that the note began with.
    const cannotBeMade = !isBegun && (state === 'open' || (state === 'witnessed' && isAnswered));
    const isMade = await settleOwn(lease, intent, next, !isAnswered, isWhole).catch((cause) =>
      cannotBeMade ? false : Promise.reject(unsettled(error, cause)),
    );
    if (!isMade || !isBegun) throw isMade ? unsettled(error) : error;
  }
}

/** The note goes first and its pages after it, so that no page is left that a note does not lead to. */
async function leaveNote(lease: Lease, intent: Intent & { id?: string }, state: NoteState): Promise<void> {
  const { hold, keys, store } = lease;
  const { note, pages } = draftNote(store, intent, keys.length, state);
  // A note that is dropped for lack of a page must not have been counted in the history.
  const counting = note.steps && countingEntries(intent.steps).get(keys[0] as string);
  [hold.isSettled, lease.previousStamp, lease.noted] = [false, undefined, { note, keys }];
  const isNoted = await hold.renew({ note: { $literal: note }, ...counting }).catch(async (error) => {
    await hold.withdraw();
    // The note may stay all the same, and a successor finishes one that is committed.
    throw note.state === 'committed' ? maybeWritten(error) : error;
  });
  if (!isNoted) throw conflict();
  if (pages.length === 0) return;
  await store.records.insertMany(pages, hold.durable).catch(async (error) => {
    await deletePages(store, note).then(
      () => hold.withdraw(),
      () => hold.abandon(),
    );
    throw error;
  });
}

/** Lets the note go with the release. Only a holder may delete the pages, as a successor would need them. */
async function markSettled(lease: Lease, toConfirm: Lease['toConfirm']): Promise<void> {
  const { note } = lease.noted;
  if (!note.steps) await lease.confirm().then(() => deletePages(lease.store, note));
  [lease.hold.isSettled, lease.toConfirm, lease.hasWritten] = [true, toConfirm, true];
}

/** Ends this lease's own change after an error, and says whether it was made. */
async function settleOwn(lease: Lease, intent: Intent, state: NoteState, mayBeWriting: boolean, isWhole = false) {
  const { fence } = lease.noted.note;
  [lease.toConfirm, lease.hasWritten] = ['nothing', true];
  try {
    // Raising the fence turns away what this holder has sent so far.
    await lease.amendNote({ state, fence: fence + 1 });
    const isMade = await settle(lease, intent, { mayBeWriting, isWhole });
    await markSettled(lease, isMade ? intent : 'nothing');
    return isMade;
  } catch (error) {
    await lease.hold.abandon();
    // The trees were still held after the last step, so only the entries are left to a successor.
    if (isWhole && lease.noted.note.fence > fence) return true;
    if (!isConflict(error)) throw error;
    const isMade = await askSuccessor(lease, intent, state);
    // Pages may have arrived after the successor dropped their note.
    await deletePages(lease.store, lease.noted.note).catch(() => {});
    return isMade;
  }
}

/** After the trees were lost: waits until a successor has ended the change, and says whether it was made. */
async function askSuccessor(lease: Lease, intent: Intent, state: NoteState): Promise<boolean> {
  const lastUndone = new Map(lease.records.map(({ _id, undone }) => [_id, undone?.at(-1) ?? '']));
  const coversChange = ({ _id, undone = [] }: TreeRecord) =>
    undone.length < REMEMBERED_UNDOS || undone.includes(lastUndone.get(_id) ?? '');
  const ask = async (successor: Lease): Promise<boolean> => {
    const { records } = successor;
    // New records mean that the old ones were dropped, and that nobody else has seen the note.
    if (records.every((record) => record.previousStamp === undefined)) {
      await leaveNote(successor, { ...intent, id: lease.noted.note.id }, state);
      return settleOwn(successor, intent, state, true);
    }
    if (records.some((record) => record.undone?.includes(lease.noted.note.id))) return false;
    if (records.some(coversChange)) return true;
    throw outcomeUnknown();
  };
  const request = { ...lease.request, writeConcern: undefined, deadline: lease.deadline.afresh() };
  for (; ; await request.deadline.pauseOrGiveUp()) {
    try {
      return await underLease(request, ask, { keys: lease.keys });
    } catch (error) {
      if (!isConflict(error)) throw error;
    }
  }
}

/** Runs `write`. Should it be cut off, each tree's next writer takes up that tree's intent. */
export async function protectEach(lease: Lease, intentOf: (tree: Tree) => Intent, write: () => Promise<void>) {
  const { hold, store, trees } = lease;
  const fields = trees.map((tree) => {
    const intent = intentOf(tree);
    const { note } = draftNote(store, intent, 1, 'committed');
    return [tree.key, { note: { $literal: note }, ...countingEntries(intent.steps).get(tree.key) }] as const;
  });
  [hold.isSettled, lease.hasWritten] = [false, true];
  let isNoted = false;
  try {
    isNoted = await hold.renewEach(fields);
    if (!isNoted) throw conflict();
    await write();
  } catch (error) {
    await (isNoted ? hold.abandon() : hold.withdraw());
    throw error;
  }
  hold.isSettled = true;
}

/** Lets the trees go. Throws a conflict if what the work has found or done does not stand. */
async function end(lease: Lease): Promise<void> {
  const { toConfirm, hold } = lease;
  if (toConfirm === 'nothing') {
    await hold.release();
  } else if (toConfirm === 'reads') {
    if (!(await hold.end())) throw conflict();
  } else {
    const isMade = await hold
      .end()
      .then((wasHeld) => wasHeld || hold.abandon().then(() => askSuccessor(lease, toConfirm, 'committed')))
      .catch((error) => Promise.reject(unsettled(error, error)));
    if (!isMade) throw conflict();
  }
  if (lease.hasWritten) await awaitWriteConcern(lease.request).catch((error) => Promise.reject(maybeWritten(error)));
}

/** A change that may have been made must not be started again, nor be reported as one that changed nothing. */
function unsettled(error: unknown, cause?: unknown): unknown {
  const isDrivers = /^Mongo/.test(`${Object(causeOf(error)).name}`);
  return maybeWritten(isDrivers ? error : outcomeUnknown(causeOf(cause ?? error)));
}

/**
 * After a leased change, waits for a write concern that a majority may not meet, such as `w: 3` or a tag. A write that
 * matches nothing waits until all that its shards have written before meets its concern.
 */
async function awaitWriteConcern({ store, trees, deadline, writeConcern: wanted }: LockRequest) {
  const { w } = wanted ?? store.client.writeConcern ?? {};
  if (store.topology === 'standalone' || [undefined, 0, 1, 'majority'].includes(w)) return;
  const nothing = { ...store.layout.inAnyOf(trees), [SORT_KEY]: false };
  const majority = durably(store, deadline, wanted);
  const options = { ...majority, ...store.collation, writeConcern: { ...majority.writeConcern, w } };
  await store.nodes.updateMany(nothing, { $unset: { 'treeInfo.none': 1 } }, options);
}
