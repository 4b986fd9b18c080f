/** The lock without a transaction: a renewed lease, and a note that lets a successor finish the job. */
import { randomUUID } from 'node:crypto';
import { isRejection, serverCode, TreeError } from '../errors.js';
import { compareStrings } from '../store/lists.js';
import type { Store } from '../store/store.js';
import type { Row } from '../store/values.js';
import type { Hold, Intent, LockRequest } from './hold.js';
import { createNote, deletePages, readIntent } from './journal.js';
import {
  acknowledged,
  assertKnownFormat,
  claim,
  highestStamp,
  LEASE_END,
  LEASE_MS,
  type Note,
  readRecords,
  type TreeRecord,
  withKeys,
} from './record.js';
import { Contention, Patience } from './waiting.js';

const RENEW_EVERY_MS = LEASE_MS / 5;
/** However little patience is left, so that a server that is merely slow is not taken for a rival. */
const SHORTEST_CLAIM_MS = 1000;
const MAX_TIME_EXPIRED = 50;
const REMEMBERED_UNDOS = 50;

class Lease implements Hold {
  readonly store: Store;
  readonly keys: ReadonlySet<string>;
  readonly isTransaction = false;
  readonly writeOptions: Hold['writeOptions'];
  private readonly owner = randomUUID();
  private reservedStamp: number | undefined;
  private renewedAt = 0;
  private renewal: NodeJS.Timeout | undefined;
  /** The note of a change that needs nothing more. It goes with the next note or the release, to save a command. */
  private settledNote: Note | undefined;

  constructor(
    private readonly request: LockRequest,
    private readonly keyList: readonly string[],
  ) {
    this.store = request.store;
    this.keys = new Set(keyList);
    const session = request.session?.inTransaction() ? undefined : request.session;
    this.writeOptions = { session, ...acknowledged(this.store, request.writeConcern) };
  }

  /** Waits for the trees, and settles what an earlier holder left unfinished. */
  async acquire(patience: Patience): Promise<TreeRecord[]> {
    for (;;) {
      const records = await this.claimAll(patience);
      const unfinished = records.find((record) => record.note)?.note;
      if (!unfinished) return records;
      const involved = unfinished.trees === 1 ? records : await readRecords(this.store, { 'note.id': unfinished.id });
      const carriers = involved.filter((record) => record.note?.id === unfinished.id).map((record) => record._id);
      if (carriers.every((key) => this.keys.has(key))) {
        await this.settleInherited(unfinished, carriers);
      } else {
        await this.release();
        await recover(this.request, carriers);
      }
    }
  }

  private async claimAll(patience: Patience): Promise<TreeRecord[]> {
    for (;;) {
      const sentAt = performance.now();
      // A write outside a transaction waits on the server for as long as a transaction holds the record.
      const maxTimeMS = Math.ceil(Math.max(SHORTEST_CLAIM_MS, patience.remainingMs));
      const records = await claim(this.store, this.keyList, this.owner, { maxTimeMS }).catch((error) => {
        throw serverCode(error) === MAX_TIME_EXPIRED ? patience.busy() : error;
      });
      assertKnownFormat(this.store, records);
      records.sort((a, b) => compareStrings(a._id, b._id));
      const blocked = records.findIndex((record) => record.owner !== this.owner);
      if (blocked < 0 && records.length === this.keyList.length) {
        this.reservedStamp = highestStamp(records);
        this.renewedAt = sentAt;
        // A renewal that fails shows in the next check.
        this.renewal ??= setInterval(() => this.renew().catch(() => {}), RENEW_EVERY_MS).unref();
        return records;
      }
      // Keeping only the trees that come before the blocked one rules out a deadlock.
      const later = records.slice(blocked + 1).map((record) => record._id);
      await this.updateOwn({ $set: { until: null } }, later);
      await patience.pauseOrGiveUp();
    }
  }

  private async settleInherited(note: Note, carriers: string[]): Promise<void> {
    // A note that is missing from some of its trees was either not acted on yet, or already being cleared.
    const intent = carriers.length === note.trees ? await readIntent(this.store, note) : undefined;
    const isUndone = intent && !(await this.settle(note, intent, carriers, true));
    const remember = { $push: { undone: { $each: [note.id], $slice: -REMEMBERED_UNDOS } } };
    if (!(await this.updateOwn({ $unset: { note: 1 }, ...(isUndone && remember) }, carriers))) throw new Contention();
    await deletePages(this.store, note);
  }

  private settle(note: Note, intent: Intent, carriers: readonly string[], fence: boolean): Promise<boolean> {
    const doom = async () => {
      if (!(await this.updateOwn({ $set: { 'note.isDoomed': true } }, carriers))) throw new Contention();
    };
    return this.request.recovery.settle(this, intent, { fence, isDoomed: note.isDoomed === true, doom });
  }

  /** Whether every one of the records was still ours. */
  private async updateOwn(update: Row | Row[], keys = this.keyList): Promise<boolean> {
    if (keys.length === 0) return true;
    const filter = { ...withKeys(keys), owner: this.owner, until: { $ne: null } };
    // The driver retries updateOne after a failover, but not updateMany.
    const method = keys.length === 1 ? 'updateOne' : 'updateMany';
    const { matchedCount } = await this.store.records[method](filter, update, acknowledged(this.store));
    return matchedCount === keys.length;
  }

  private async renew(fields: Row = {}): Promise<boolean> {
    const sentAt = performance.now();
    const isHeld = await this.updateOwn([{ $set: { ...fields, until: LEASE_END } }]);
    if (isHeld) this.renewedAt = sentAt;
    return isHeld;
  }

  async check(): Promise<void> {
    if (performance.now() - this.renewedAt > LEASE_MS / 2 && !(await this.renew())) throw new Contention();
  }

  async nextStamp(): Promise<number> {
    let stamp = this.reservedStamp;
    this.forgetStamp();
    if (stamp === undefined) {
      // A claim alone would also succeed after others have had the trees in between.
      if (!(await this.renew())) throw new Contention();
      stamp = highestStamp(await claim(this.store, this.keyList, this.owner, { maxTimeMS: LEASE_MS }));
    }
    return stamp;
  }

  forgetStamp(): void {
    this.reservedStamp = undefined;
  }

  async protect<T>(intent: Intent, write: () => Promise<T>, finish: () => Promise<void>): Promise<T> {
    const note = await createNote(this.store, intent, this.keyList.length);
    const previous = this.settledNote;
    this.settledNote = undefined;
    const isNoted = await this.renew({ note: { $literal: note } });
    await deletePages(this.store, isNoted ? previous : note);
    if (!isNoted) throw new Contention();

    let written: { value: T } | undefined;
    try {
      written = { value: await write() };
      await this.check();
      await finish();
      await this.check();
      this.settledNote = note;
      return written.value;
    } catch (error) {
      // If even this fails, the note stays for the next writer, and the first error is the one that explains why.
      const isComplete = await this.settleOwn(note, intent, error).catch(() => Promise.reject(unsettled(error)));
      if (isComplete && written) return written.value;
      throw isComplete ? unsettled(error) : error;
    }
  }

  private async settleOwn(note: Note, intent: Intent, cause: unknown): Promise<boolean> {
    if (await this.renew()) {
      const isComplete = await this.settle(note, intent, this.keyList, !isRejection(cause));
      this.settledNote = note;
      return isComplete;
    }
    const records = await this.acquire(new Patience(this.store.lockTimeoutMs));
    if (!records.some((record) => record.undone?.includes(note.id))) return true;
    await this.request.recovery.undo(this, intent);
    return false;
  }

  async release(): Promise<void> {
    clearInterval(this.renewal);
    this.renewal = undefined;
    try {
      const isHeld = await this.updateOwn({ $set: { until: null }, ...(this.settledNote && { $unset: { note: 1 } }) });
      if (isHeld) await deletePages(this.store, this.settledNote);
    } catch {
      // The outcome stands: the lease runs out by itself, and settling a settled note changes nothing.
    }
  }
}

/** A change that may have been applied must not be started again, as it would be after plain contention. */
function unsettled(error: unknown): unknown {
  if (!(error instanceof Contention)) return error;
  return new TreeError(
    'TREE_BUSY',
    'This process lost its lease in the middle of a change, which the next writer completes or undoes. Read the tree to see which.',
  );
}

export async function underLease<T>(
  request: LockRequest,
  keys: readonly string[],
  work: (hold: Hold) => Promise<T>,
): Promise<T> {
  for (;;) {
    const lease = new Lease(request, keys);
    try {
      await lease.acquire(request.patience);
      return await work(lease);
    } catch (error) {
      if (!(error instanceof Contention)) throw error;
    } finally {
      await lease.release();
    }
    await request.patience.pauseOrGiveUp();
  }
}

/** Completes or undoes the changes that are noted on these trees. */
export function recover(request: LockRequest, keys: readonly string[]): Promise<void> {
  return underLease(request, keys, async () => {});
}
