/**
 * The lock without a transaction: a renewed lease, and a note that lets a successor end the change. Nothing here relies
 * on the lease's time. `docs/architecture.md` has the rules that keep a former holder harmless.
 */

import { outcomeUnknown } from '../errors.js';
import { withFreshReads } from '../lock/cluster.js';
import type { Deadline } from '../lock/deadline.js';
import { causeOf, conflict, isConflict, maybeWritten } from '../lock/failure.js';
import {
  awaitWriteConcern,
  durably,
  FORMAT,
  type Note,
  readRecords,
  STAMPS_PER_CHANGE,
  type TreeRecord,
} from '../lock/record.js';
import type { Lock, LockRequest } from '../lock/types.js';
import { stepsOf } from '../plan/steps.js';
import type { Filter, Session, WriteOptions } from '../store/driver.js';
import type { Tree } from '../store/place.js';
import { isNotAllowed, isRefusal } from '../store/server-errors.js';
import type { Store } from '../store/store.js';
import type { Fields } from '../store/values.js';
import type { Intent } from '../write/complete.js';
import { countingEntries, storeEntries } from './entries.js';
import { Hold, withNote } from './hold.js';
import { createNote, deletePages, readIntent } from './note.js';
import { recover } from './recover.js';

const REMEMBERED_UNDOS = 50;

export interface Phases {
  /** The callers' own writes. Once they are all made, the change is to be completed. */
  begin(): Promise<void>;
  /** Whether no witness can show that. The note then says to undo the change until `begin` is through. */
  readonly isUndecided: boolean;
  /** The steps, which anybody can run again. */
  finish(): Promise<void>;
}

/** A note in the records of these trees. */
interface Noted {
  note: Note;
  readonly keys: readonly string[];
  /** An earlier holder may have raised the note's fence in only some of the records, so a successor goes by its owner. */
  readonly isInherited?: boolean;
}

export class Lease implements Lock {
  readonly kind = 'lease';
  readonly can = { abort: false, retry: true };
  nodesWritten = 0;
  readonly store: Store;
  readonly trees: readonly Tree[];
  readonly writeOptions: WriteOptions;
  previousStamp: number | undefined;
  private readonly hold: Hold;
  private reservedStamp: number | undefined;
  /** The records as they were claimed. */
  records: readonly TreeRecord[] = [];
  /** The note of the change that is being written or settled. */
  private current: Noted | undefined;
  /** What `end` has to make sure of: that nobody had the trees during the reads, or that nobody undid this change. */
  private toConfirm: 'reads' | { note: Note; intent: Intent } | 'nothing' = 'reads';
  private hasWritten = false;

  constructor(
    private readonly request: LockRequest,
    readonly keys: readonly string[],
    readonly session: Session | undefined,
    /** For a callback's write, the lease of the callback's change, which may have some of the trees already. */
    lender?: Lease,
  ) {
    this.store = request.store;
    this.trees = request.trees;
    this.hold = new Hold(request, keys, session, lender?.hold);
    this.writeOptions = { session, ...durably(this.store, request.deadline, request.writeConcern) };
  }

  get deadline(): Deadline {
    return this.request.deadline;
  }

  /** Waits for the trees, and settles what an earlier holder left unfinished. */
  async acquire(): Promise<void> {
    for (;;) {
      const records = await this.hold.claim();
      const unfinished = records.find((record) => record.note)?.note;
      if (!unfinished) {
        this.records = records;
        this.reservedStamp = this.hold.isBorrowed ? undefined : this.hold.highestStamp;
        this.previousStamp = this.hold.isBorrowed ? undefined : records[0]?.previousStamp;
        return;
      }
      const involved = unfinished.trees === 1 ? records : await readRecords(this.store, { 'note.id': unfinished.id });
      const carriers = involved.filter((record) => record.note?.id === unfinished.id);
      const keys = carriers.map((record) => record._id);
      if (new Set([...this.keys, ...keys]).size === this.keys.length) {
        const isCancelled = carriers.some((record) => record.note?.isDoomed);
        await this.settleInherited({ note: unfinished, keys }, isCancelled);
      } else {
        await this.release();
        await underLease(this.request, async () => {}, { keys });
      }
    }
  }

  private async settleInherited({ note, keys }: Noted, isCancelled: boolean): Promise<void> {
    // A note that is missing from some of its trees was either not acted on yet, or already being cleared.
    const intent = keys.length === note.trees ? await readIntent(this.store, note) : undefined;
    // The claim and the note must be proof against a failover, and a later holder may have deleted the pages meanwhile.
    await this.confirm();
    this.current = { note, keys, isInherited: true };
    const isUndone = intent && !(await recover(this, intent, { isCancelled, mayBeWriting: true, isOwn: false }));
    const remember = { $push: { undone: { $each: [note.id], $slice: -REMEMBERED_UNDOS } } };
    if (!(await this.hold.update({ $unset: { note: 1 }, $set: { format: FORMAT }, ...(isUndone && remember) }, keys)))
      throw conflict();
    await deletePages(this.store, note);
  }

  private get noted(): Noted {
    return this.current as Noted;
  }

  /** Whether the note is one of an earlier release, which fenced less. */
  get hasOlderNote(): boolean {
    return this.noted.note.fence === undefined;
  }

  /** The record from which an insert starts, and the expression on it that must be true. */
  get gate(): { key: string; noteId: string; isOpen: Fields } {
    const { note, keys, isInherited } = this.noted;
    const isSameNote = [{ $eq: ['$note.id', note.id] }, isInherited || { $eq: ['$note.fence', note.fence] }];
    const isOpen = { $and: [{ $eq: ['$owner', this.hold.owner] }, '$until', ...isSameNote] };
    return { key: keys[0] as string, noteId: note.id, isOpen };
  }

  /** Matches the first of the records for as long as this lease has it. */
  get heldRecord(): Filter {
    return this.hold.held(this.keys.slice(0, 1));
  }

  /** Sets fields, which are expressions, in the records with these keys. */
  async setEach(fields: ReadonlyMap<string, Fields>): Promise<void> {
    if (!(await this.hold.renewEach([...fields]))) throw conflict();
  }

  /** Records whether the change is to be undone. Raising the fence turns away what this holder has sent so far. */
  async decide(isCancelled: boolean, fence?: number): Promise<void> {
    const { note, keys, isInherited } = this.noted;
    const fields = { 'note.isDoomed': isCancelled || '$$REMOVE', ...(fence && { 'note.fence': fence }) };
    const isAsLeft = { 'note.id': note.id, ...(!isInherited && { 'note.fence': note.fence }) };
    if (!(await this.hold.renew(fields, keys, isAsLeft))) throw conflict();
    if (fence) this.noted.note = { ...note, fence };
  }

  /** The stamp reaches the records with the next write to them, which comes before any write to a node. */
  async nextStamp(above: number): Promise<number> {
    const { hold, reservedStamp = 0 } = this;
    this.reservedStamp = undefined;
    if (reservedStamp <= above) hold.highestStamp = Math.max(hold.highestStamp, Math.ceil(above)) + STAMPS_PER_CHANGE;
    return hold.highestStamp;
  }

  forgetStamp(): void {
    this.reservedStamp = undefined;
    this.previousStamp = undefined;
  }

  /** Asks the server, and throws a conflict unless the trees have been this lease's all along. */
  async confirm(): Promise<void> {
    if (!(await this.hold.renew())) throw conflict();
  }

  async check(): Promise<void> {
    if (this.hold.isInDoubt) await this.confirm();
  }

  keepAlive<T>(code: () => Promise<T>): Promise<T> {
    return code();
  }

  /** Sends a single statement, which needs no note. */
  async writeAlone(write: () => Promise<void>): Promise<void> {
    await this.confirm();
    await write();
    [this.toConfirm, this.hasWritten] = ['nothing', true];
  }

  /** Writes a change all or nothing. After an error none of it stays, unless that is a failure with `written: 'maybe'`. */
  async protect(intent: Intent, phases: Phases): Promise<void> {
    const { keys } = this;
    // A successor drops a note that is not in all of its records, so such a note must not decide anything until it is.
    const isUndecided = phases.isUndecided || keys.length > 1;
    const note = {
      ...(await createNote(this.store, intent, keys.length, this.hold.durable)),
      ...(isUndecided && { isDoomed: true as const }),
    };
    const hasWitness = stepsOf(intent.steps, 'witness').length > 0;
    await this.leaveNote(note, hasWitness, countingEntries(intent.steps));
    let [isBegun, isWhole] = [false, false];
    try {
      await phases.begin();
      isBegun = true;
      if (isUndecided) await this.decide(false);
      await phases.finish();
      isWhole = true;
      await storeEntries(this, intent.steps);
      this.hold.settledNote = note;
      [this.toConfirm, this.hasWritten] = [{ note, intent }, true];
    } catch (error) {
      const isAnswered = isConflict(error) || isRefusal(causeOf(error)) || isNotAllowed(causeOf(error));
      const isCancelled = !isBegun && (isAnswered || isUndecided);
      // A successor completes a change that has only steps, unless the cancellation has reached its note.
      const cannotBeMade = isCancelled && (isUndecided || hasWitness);
      const isMade = await this.settleOwn(intent, isCancelled, !isAnswered, isWhole).catch((cause) =>
        cannotBeMade ? false : Promise.reject(unsettled(error, cause)),
      );
      if (isMade && isBegun) return;
      throw isMade ? unsettled(error) : error;
    }
  }

  private async leaveNote(note: Note, hasWitness = false, more?: ReadonlyMap<string, Fields>): Promise<void> {
    const { hold, keys, store } = this;
    const previous = hold.settledNote;
    hold.settledNote = undefined;
    this.previousStamp = undefined;
    this.current = { note, keys };
    let isNoted: boolean;
    try {
      const fieldsOf = (key: string | undefined) => ({ ...withNote(note), ...more?.get(key as string) });
      const differs = keys.length > 1 && more?.size;
      isNoted = await (differs
        ? hold.renewEach(keys.map((key) => [key, fieldsOf(key)]))
        : hold.renew(fieldsOf(keys[0])));
      // One command may reach the last record after a successor has dropped the note from the first.
      if (isNoted && keys.length > 1) await this.confirm();
      await deletePages(store, isNoted ? previous : note);
    } catch (error) {
      await hold.withdraw();
      // The note may stay all the same, and a successor completes one that has only steps.
      throw note.isDoomed || hasWitness ? error : maybeWritten(error);
    }
    if (!isNoted) throw conflict();
  }

  /** Ends this lease's own change after an error, and says whether it was completed. */
  private async settleOwn(
    intent: Intent,
    isCancelled: boolean,
    mayBeWriting: boolean,
    isWhole = false,
  ): Promise<boolean> {
    const { note } = this.noted;
    [this.toConfirm, this.hasWritten] = ['nothing', true];
    try {
      await this.decide(isCancelled, (note.fence ?? 0) + 1);
      const isMade = await recover(this, intent, { isCancelled, mayBeWriting, isWhole, isOwn: true });
      this.hold.settledNote = note;
      if (isMade) this.toConfirm = { note, intent };
      return isMade;
    } catch (error) {
      await this.hold.abandon();
      if (isConflict(error)) return this.askSuccessor(note, intent, isCancelled);
      throw error;
    }
  }

  /** After the trees were lost: waits until a successor has ended the change, and says whether it was completed. */
  private async askSuccessor(note: Note, intent: Intent, isCancelled: boolean): Promise<boolean> {
    const lastUndone = new Map(this.records.map(({ _id, undone }) => [_id, undone?.at(-1) ?? '']));
    const coversChange = ({ _id, undone = [] }: TreeRecord) =>
      undone.length < REMEMBERED_UNDOS || undone.includes(lastUndone.get(_id) ?? '');
    const ask = async (successor: Lease) => {
      const { records } = successor;
      // New records mean that the old ones were dropped, and that nobody else has seen the note.
      if (records.every((record) => record.previousStamp === undefined)) {
        await successor.leaveNote({ ...note, ...(isCancelled && { isDoomed: true }) });
        return successor.settleOwn(intent, isCancelled, true);
      }
      if (records.some((record) => record.undone?.includes(note.id))) return false;
      if (records.some(coversChange)) return true;
      throw outcomeUnknown();
    };
    const request = { ...this.request, writeConcern: undefined, deadline: this.deadline.afresh() };
    for (; ; await request.deadline.pauseOrGiveUp()) {
      try {
        return await underLease(request, ask, { keys: this.keys });
      } catch (error) {
        if (!isConflict(error)) throw error;
      }
    }
  }

  /** Runs `write`. Should it be cut off, each tree's next writer takes up that tree's intent. */
  async protectEach(intentOf: (tree: Tree) => Intent, write: () => Promise<void>): Promise<void> {
    const intents = this.trees.map(intentOf);
    const notes = await Promise.all(intents.map((intent) => createNote(this.store, intent, 1, this.hold.durable)));
    const counting = countingEntries(intents.flatMap(({ steps }) => steps));
    this.hold.settledNote = undefined;
    this.hasWritten = true;
    const fields = this.trees.map(
      ({ key }, index) => [key, { ...withNote(notes[index]), ...counting.get(key) }] as const,
    );
    let isNoted = false;
    try {
      isNoted = await this.hold.renewEach(fields);
      if (!isNoted) throw conflict();
      await write();
    } catch (error) {
      await (isNoted ? this.hold.abandon() : this.hold.withdraw());
      throw error;
    }
    [this.hold.settledNote] = notes;
  }

  async commit(): Promise<void> {}

  /** Lets the trees go. Throws a conflict if what the work has found or done does not stand. */
  async end(): Promise<void> {
    const { toConfirm } = this;
    if (toConfirm === 'nothing') {
      await this.release();
    } else if (toConfirm === 'reads') {
      if (!(await this.hold.end())) throw conflict();
    } else {
      const { note, intent } = toConfirm;
      const isMade = await this.hold
        .end()
        .then((wasHeld) => wasHeld || this.hold.abandon().then(() => this.askSuccessor(note, intent, false)))
        .catch((error) => Promise.reject(unsettled(error, error)));
      if (!isMade) throw conflict();
    }
    if (!this.hasWritten) return;
    await awaitWriteConcern(this.request).catch((error) => Promise.reject(maybeWritten(error)));
  }

  release(): Promise<void> {
    return this.hold.release();
  }
}

/** A change that may have been made must not be started again, nor be reported as one that changed nothing. */
function unsettled(error: unknown, cause?: unknown): unknown {
  const isDrivers = /^Mongo/.test(`${Object(causeOf(error)).name}`);
  return maybeWritten(isDrivers ? error : outcomeUnknown(causeOf(cause ?? error)));
}

/** Runs `work` once under the lease, and makes sure afterwards that what it has found or done stands. */
export async function underLease<T>(
  request: LockRequest,
  work: (lease: Lease) => Promise<T>,
  { keys = request.trees.map((tree) => tree.key), lender }: { keys?: readonly string[]; lender?: Lease } = {},
): Promise<T> {
  return withFreshReads(request.store, request.session, async (session) => {
    const lease = new Lease(request, keys, session, lender);
    try {
      await lease.acquire();
      const result = await work(lease);
      await lease.end();
      return result;
    } finally {
      await lease.release();
    }
  });
}
