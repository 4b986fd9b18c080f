/** The lock without a transaction: a renewed lease on the trees' records, and the writes to the note that they carry. */

import { conflict } from '../lock/failure.js';
import type { Lock, LockRequest } from '../lock/lock.js';
import { type Note, STAMPS_PER_CHANGE, type TreeRecord } from '../lock/record.js';
import type { Deadline } from '../lock/waiting.js';
import type { Session, WriteOptions } from '../store/driver.js';
import type { Tree } from '../store/place.js';
import type { Store } from '../store/store.js';
import type { Fields } from '../store/values.js';
import type { Intent } from '../write/steps.js';
import { Hold } from './hold.js';

/** A note in the records of these trees. */
export interface Noted {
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
  readonly deadline: Deadline;
  readonly writeOptions: WriteOptions;
  readonly hold: Hold;
  previousStamp: number | undefined;
  private reservedStamp: number | undefined;
  /** The records as they were claimed. */
  records: readonly TreeRecord[] = [];
  /** The note of the change that is being written or settled. */
  noted!: Noted;
  /** What the release has to make sure of: that nobody had the trees during the reads, or that nobody undid this change. */
  toConfirm: 'reads' | Intent | 'nothing' = 'reads';
  hasWritten = false;

  constructor(
    readonly request: LockRequest,
    readonly keys: readonly string[],
    readonly session: Session | undefined,
    /** For a callback's write, the lease of the callback's change, which may have some of the trees already. */
    lender?: Lease,
  ) {
    ({ store: this.store, trees: this.trees, deadline: this.deadline } = request);
    this.hold = new Hold(request, keys, session, lender?.hold);
    this.writeOptions = { session, ...this.hold.durable };
  }

  /** Takes over the records of a claim that has found no note. */
  begin(records: readonly TreeRecord[]): void {
    this.records = records;
    if (!this.hold.isBorrowed)
      [this.reservedStamp, this.previousStamp] = [this.hold.highestStamp, records[0]?.previousStamp];
  }

  /** The record from which an insert starts, and the expression on it that must be true. */
  get gate(): { key: string; noteId: string; isOpen: Fields } {
    const { note, keys, isInherited } = this.noted;
    const isSameNote = [{ $eq: ['$note.id', note.id] }, isInherited || { $eq: ['$note.fence', note.fence] }];
    const isOpen = { $and: [{ $eq: ['$owner', this.hold.owner] }, '$until', ...isSameNote] };
    return { key: keys[0] as string, noteId: note.id, isOpen };
  }

  /** Sets fields, which are expressions, in the records with these keys. */
  async setEach(fields: ReadonlyMap<string, Fields>): Promise<void> {
    if (fields.size > 0 && !(await this.hold.renewEach([...fields]))) throw conflict();
  }

  /** The only way in which a note changes. It matches nothing for a former holder, or for a write that comes late. */
  async amendNote(
    changes: Partial<Pick<Note, 'state' | 'fence' | 'hasFailedEntries' | 'mendingStamp'>>,
  ): Promise<void> {
    const { note, keys, isInherited } = this.noted;
    const fields = Object.fromEntries(Object.entries(changes).map(([name, value]) => [`note.${name}`, value]));
    const isAsLeft = { 'note.id': note.id, ...(!isInherited && { 'note.fence': note.fence }) };
    if (!(await this.hold.renew(fields, keys, isAsLeft))) throw conflict();
    this.noted.note = { ...note, ...changes };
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

  async commit(): Promise<void> {}
}
