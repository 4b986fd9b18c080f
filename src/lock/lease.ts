/** The lock without a transaction: a renewed lease, and a note that lets a successor finish the job. */

import { randomUUID } from 'node:crypto';
import { TreeError } from '../errors.js';
import type { Filter, Session, Update, WriteOptions } from '../store/driver.js';
import { compareStrings } from '../store/lists.js';
import type { Tree } from '../store/place.js';
import { isRefusal, MAX_TIME_EXPIRED, serverCode } from '../store/server-errors.js';
import { ClaimedTrees } from './claimed.js';
import { withFreshReads } from './cluster.js';
import { endDeadTransactions, HEARTBEAT_MS } from './dead-writers.js';
import { Deadline } from './deadline.js';
import { createNote, deletePages, readIntent } from './note.js';
import {
  claim,
  durably,
  FORMAT,
  LEASE_END,
  LEASE_MS,
  type Note,
  readRecords,
  type TreeRecord,
  withKeys,
} from './record.js';
import { Conflict, type Intent, type Lock, type LockRequest } from './types.js';

const REMEMBERED_UNDOS = 50;
const CLAIM_MS_PER_TREE = 5;

class Lease extends ClaimedTrees implements Lock {
  readonly kind = 'lease';
  readonly writeOptions: WriteOptions;
  private readonly owner: string;
  /** The records of the changes around it, which it uses without claiming or releasing them. */
  private readonly onLoan: readonly string[];
  private readonly claimed: readonly string[];
  private renewedAt = 0;
  private renewal: NodeJS.Timeout | undefined;
  /** The note of a change that needs nothing more. It goes with the next note or the release, to save a command. */
  private settledNote: Note | undefined;

  constructor(
    request: LockRequest,
    private readonly keys: readonly string[],
    readonly session: Session | undefined,
    /** For a callback's write, the lease of the callback's change, which may have some of the trees already. */
    private readonly lender?: Lease,
  ) {
    super(request);
    this.owner = lender?.owner ?? randomUUID();
    this.onLoan = lender ? [...lender.onLoan, ...lender.claimed] : [];
    this.claimed = keys.filter((key) => !this.onLoan.includes(key));
    this.writeOptions = { session, ...durably(this.store, request.writeConcern) };
  }

  /** Waits for the trees, and settles what an earlier holder left unfinished. */
  async acquire(deadline: Deadline): Promise<TreeRecord[]> {
    for (;;) {
      const records = await this.claimAll(deadline);
      const unfinished = records.find((record) => record.note)?.note;
      if (!unfinished) return records;
      const involved = unfinished.trees === 1 ? records : await readRecords(this.store, { 'note.id': unfinished.id });
      const carriers = involved.filter((record) => record.note?.id === unfinished.id).map((record) => record._id);
      if (carriers.every((key) => this.keys.includes(key))) {
        await this.settleInherited(unfinished, carriers);
      } else {
        await this.release();
        await underLease(this.request, async () => {}, { keys: carriers });
      }
    }
  }

  /** Nothing, if a transaction has a record: the claim then waits on the server, and is cut short to look around. */
  private async claimOnce(deadline: Deadline): Promise<TreeRecord[] | undefined> {
    const slice = HEARTBEAT_MS + CLAIM_MS_PER_TREE * this.keys.length;
    const maxTimeMS = deadline.isCallers ? Math.min(slice, Math.ceil(deadline.remainingMs) + 1) : slice;
    try {
      return await claim(this.store, this.claimed, this.owner, {
        session: this.session,
        ...durably(this.store),
        maxTimeMS,
      });
    } catch (error) {
      if (serverCode(error) !== MAX_TIME_EXPIRED) throw error;
      await endDeadTransactions(this.store);
      return undefined;
    }
  }

  private async claimAll(deadline: Deadline): Promise<TreeRecord[]> {
    for (; ; await deadline.pauseOrGiveUp()) {
      const sentAt = performance.now();
      const records = (await this.claimOnce(deadline))?.sort((a, b) => compareStrings(a._id, b._id));
      if (!records) continue;
      const blocked = records.findIndex((record) => record.owner !== this.owner);
      this.request.onBlocked?.(records[blocked]?._id);
      if (blocked < 0 && records.length === this.claimed.length) {
        if (!this.lender) this.reserveStamp(records);
        this.renewedAt = sentAt;
        // A renewal that fails shows in the next check.
        this.renewal ??= setInterval(() => this.renew().catch(() => {}), HEARTBEAT_MS).unref();
        return records;
      }
      await this.giveWay(records, blocked);
    }
  }

  /**
   * Keeping only the trees that come before the blocked one rules out a deadlock. Those on loan are let go only if their
   * change starts again, so that is left for when the blocker is itself waiting.
   */
  private async giveWay(records: readonly TreeRecord[], blocked: number): Promise<void> {
    const keys = records.map((record) => record._id);
    await this.updateOwn({ $set: { until: null } }, keys.slice(blocked + 1));
    const blocker = records[blocked];
    if (!blocker) return;
    if (blocker.waitingOwner === blocker.owner && this.onLoan.some((key) => key > blocker._id)) throw new Conflict();
    await this.updateOwn({ $set: { waitingOwner: this.owner } }, [...this.onLoan, ...keys.slice(0, blocked)]);
  }

  private async settleInherited(note: Note, carriers: string[]): Promise<void> {
    // A note that is missing from some of its trees was either not acted on yet, or already being cleared.
    const intent = carriers.length === note.trees ? await readIntent(this.store, note) : undefined;
    const interruption = {
      mayBeWriting: true,
      isCancelled: note.isDoomed === true,
      cancel: () => this.cancel(carriers),
    };
    const isUndone = intent && !(await this.request.recovery(this, intent, interruption));
    const remember = { $push: { undone: { $each: [note.id], $slice: -REMEMBERED_UNDOS } } };
    if (!(await this.updateOwn({ $unset: { note: 1 }, $set: { format: FORMAT }, ...(isUndone && remember) }, carriers)))
      throw new Conflict();
    await deletePages(this.store, note);
  }

  private async cancel(carriers = this.keys): Promise<void> {
    if (!(await this.updateOwn({ $set: { 'note.isDoomed': true } }, carriers))) throw new Conflict();
  }

  private own(keys: readonly string[]): Filter {
    return { ...withKeys(keys), owner: this.owner, until: { $ne: null } };
  }

  /** Whether every one of the records was still ours. */
  private async updateOwn(update: Update, keys = this.keys): Promise<boolean> {
    if (keys.length === 0) return true;
    // The driver retries updateOne after a failover, but not updateMany.
    const method = keys.length === 1 ? 'updateOne' : 'updateMany';
    const { matchedCount } = await this.store.records[method](this.own(keys), update, durably(this.store));
    return matchedCount === keys.length;
  }

  private async renew(fields = {}): Promise<boolean> {
    const sentAt = performance.now();
    const isOurs = await this.updateOwn([{ $set: { ...fields, until: LEASE_END } }]);
    if (isOurs) this.renewedAt = sentAt;
    return isOurs;
  }

  async check(): Promise<void> {
    if (performance.now() - this.renewedAt > LEASE_MS / 2 && !(await this.renew())) throw new Conflict();
  }

  protected async claimAgain(): Promise<TreeRecord[]> {
    // A claim alone would also succeed after others have had the trees in between.
    if (!(await this.renew())) throw new Conflict();
    return claim(this.store, this.keys, this.owner, { ...durably(this.store), maxTimeMS: LEASE_MS });
  }

  keepAlive<T>(code: () => Promise<T>): Promise<T> {
    return code();
  }

  async protect(intent: Intent | undefined, write: () => Promise<void>, finish?: () => Promise<void>): Promise<void> {
    this.previousStamp = undefined;
    if (!intent) return write();
    const note = await createNote(this.store, intent, this.keys.length);
    const previous = this.settledNote;
    this.settledNote = undefined;
    const isNoted = await this.renew({ note: { $literal: note }, format: FORMAT });
    await deletePages(this.store, isNoted ? previous : note);
    if (!isNoted) throw new Conflict();

    let isWritten = false;
    try {
      await write();
      isWritten = true;
      await finish?.();
      await this.check();
      this.settledNote = note;
    } catch (error) {
      const isKnown = isRefusal(error) || error instanceof Conflict;
      // If even this fails, the note stays for the next writer, and the first error is the one that explains why.
      const isComplete = await this.settleOwn(note, intent, isKnown, isKnown && !isWritten).catch(() => undefined);
      if (isComplete && isWritten) return;
      throw isComplete === false ? error : unsettled(error, isComplete);
    }
  }

  private async settleOwn(note: Note, intent: Intent, isKnown: boolean, isCancelled: boolean): Promise<boolean> {
    const { recovery } = this.request;
    const isOurs = await this.renew();
    if (!isOurs && this.lender) throw new Conflict();
    const records = isOurs ? [] : await this.acquire(new Deadline(this.store));
    // New records mean that the old ones were dropped, and that no successor has seen the note.
    const areNew = !isOurs && records.every((record) => record.previousStamp === undefined);
    if (isOurs || (areNew && (await this.renew({ note: { $literal: note } })))) {
      if (isCancelled) await this.cancel();
      const isComplete = await recovery(this, intent, {
        mayBeWriting: !isKnown,
        isCancelled,
        cancel: () => this.cancel(),
      });
      this.settledNote = note;
      return isComplete;
    }
    if (!records.some((record) => record.undone?.includes(note.id))) return true;
    // This takes back whatever arrived after the successor had undone the change.
    return recovery(this, intent, { mayBeWriting: true, isCancelled: true, cancel: async () => {} });
  }

  async protectEach(intentOf: (tree: Tree) => Intent, write: () => Promise<void>): Promise<void> {
    const notes = await Promise.all(this.trees.map((tree) => createNote(this.store, intentOf(tree), 1)));
    const statements = this.trees.map(({ key }, index) => ({
      updateOne: {
        filter: this.own([key]),
        update: [{ $set: { note: { $literal: notes[index] }, format: notes[index]?.format ?? FORMAT } }],
      },
    }));
    const { matchedCount } = await this.store.records.bulkWrite(statements, durably(this.store));
    if (matchedCount !== notes.length) throw new Conflict();
    await write();
    await this.check();
    [this.settledNote] = notes;
  }

  async commit(): Promise<void> {}

  async release(): Promise<void> {
    clearInterval(this.renewal);
    this.renewal = undefined;
    if (this.lender) this.lender.settledNote ??= this.settledNote;
    try {
      const isOurs = await this.updateOwn(
        {
          $set: { until: null, ...(this.settledNote && { format: FORMAT }) },
          ...(this.settledNote && { $unset: { note: 1 } }),
        },
        this.claimed,
      );
      if (isOurs) await deletePages(this.store, this.settledNote);
    } catch {
      // The outcome stands: the lease runs out by itself, and settling a settled note changes nothing.
    }
  }
}

/** A change that may have been applied must not be started again, as it would be after a conflict or a refusal. */
function unsettled(error: unknown, isComplete: true | undefined): unknown {
  if (!(error instanceof Conflict)) return Object.assign(Object(error), { [UNSETTLED]: true });
  const fate = isComplete ? 'has completed' : 'completes or undoes';
  const message = `This process lost its lease in the middle of a change, which the next writer ${fate}. Read the tree before trying again.`;
  return Object.assign(new TreeError('TREE_BUSY', message), { [UNSETTLED]: true });
}

const UNSETTLED = Symbol('unsettled');

/** Whether the change that failed with this error may have been made all the same. */
export function isUnsettled(error: unknown): boolean {
  return UNSETTLED in Object(error);
}

export async function underLease<T>(
  request: LockRequest,
  work: (lock: Lock) => Promise<T>,
  { keys = request.trees.map((tree) => tree.key), lender }: { keys?: readonly string[]; lender?: Lock } = {},
): Promise<T> {
  const { store, deadline } = request;
  return withFreshReads(store, request.session, async (session) => {
    for (; ; await deadline.pauseOrGiveUp()) {
      const lease = new Lease(request, keys, session, lender as Lease | undefined);
      try {
        await lease.acquire(deadline);
        return await work(lease);
      } catch (error) {
        if (!(error instanceof Conflict) || lender) throw error;
      } finally {
        await lease.release();
      }
    }
  });
}
