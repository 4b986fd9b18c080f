/** Claims, renews and releases the records of a lease. Every write here matches only records that are still held. */

import { randomUUID } from 'node:crypto';
import { endDeadTransactions, HEARTBEAT_MS } from '../lock/dead-writers.js';
import { conflict } from '../lock/failure.js';
import type { LockRequest } from '../lock/lock.js';
import {
  claim,
  durably,
  LEASE_END,
  LEASE_MS,
  QUICKLY,
  readRecords,
  type TreeRecord,
  withKeys,
} from '../lock/record.js';
import { updateRecords } from '../store/command-size.js';
import type { Filter, Session, Update, WriteOptions } from '../store/driver.js';
import { compareStrings } from '../store/lists.js';
import { MAX_TIME_EXPIRED, serverCode } from '../store/server-errors.js';
import type { Store } from '../store/store.js';
import type { Fields } from '../store/values.js';

const CLAIM_MS_PER_TREE = 5;

/** What a change shares with the changes that its callbacks make. */
interface Tenure {
  readonly owner: string;
  highestStamp: number;
  /** Once a note is left unsettled, nothing more may be written under this owner, or it could replace that note. */
  isAbandoned: boolean;
}

export class Hold {
  /** Whether the note's change needs nothing more. The note then goes with the next one or the release, to save a command. */
  isSettled = false;
  /** The options of a write that must outlast a failover. */
  readonly durable: WriteOptions;
  private readonly store: Store;
  private readonly tenure: Tenure;
  /** The records of the changes around it, which it uses without claiming or releasing them. */
  private readonly onLoan: readonly string[];
  private readonly claimed: readonly string[];
  private isClaiming = false;
  private renewedAt = 0;
  private heartbeat: NodeJS.Timeout | undefined;

  constructor(
    private readonly request: LockRequest,
    private readonly keys: readonly string[],
    private readonly session: Session | undefined,
    private readonly lender?: Hold,
  ) {
    this.store = request.store;
    this.durable = durably(request.store, request.deadline, request.writeConcern);
    this.tenure = lender?.tenure ?? { owner: randomUUID(), highestStamp: 0, isAbandoned: false };
    this.onLoan = lender ? [...lender.onLoan, ...lender.claimed] : [];
    const onLoan = new Set(this.onLoan);
    this.claimed = keys.filter((key) => !onLoan.has(key));
  }

  get owner(): string {
    return this.tenure.owner;
  }

  get isBorrowed(): boolean {
    return this.lender !== undefined;
  }

  /** Every renewal raises the records' stamps to this. */
  get highestStamp(): number {
    return this.tenure.highestStamp;
  }

  set highestStamp(stamp: number) {
    this.tenure.highestStamp = Math.max(this.tenure.highestStamp, stamp);
  }

  /** Whether it is worth asking the server before more is sent. That saves work; the fences are what keeps it safe. */
  get isInDoubt(): boolean {
    return this.tenure.isAbandoned || performance.now() - this.renewedAt > LEASE_MS / 2;
  }

  /** Waits until all the records are held, and returns those that were not on loan. */
  async claim(): Promise<TreeRecord[]> {
    for (const { deadline, onBlocked } = this.request; ; await deadline.pauseOrGiveUp()) {
      if (this.tenure.isAbandoned) throw conflict();
      const sentAt = performance.now();
      const records = (await this.claimOnce())?.sort((a, b) => compareStrings(a._id, b._id));
      if (!records) continue;
      const blocked = records.findIndex((record) => record.owner !== this.owner);
      onBlocked?.(records[blocked]?._id);
      if (blocked < 0 && records.length === this.claimed.length) {
        for (const { stamp } of records) this.highestStamp = stamp;
        this.renewedAt = sentAt;
        if (!this.heartbeat && records.length > 0) this.beatLater();
        return records;
      }
      await this.giveWay(records, blocked);
    }
  }

  /** Returns undefined if the claim timed out behind a transaction, after looking whether that one's writer is dead. */
  private async claimOnce(): Promise<TreeRecord[] | undefined> {
    const { store, session, request } = this;
    const { deadline } = request;
    const slice = HEARTBEAT_MS + CLAIM_MS_PER_TREE * this.keys.length;
    const maxTimeMS = deadline.isCallers ? Math.min(slice, Math.ceil(deadline.remainingMs) + 1) : slice;
    this.isClaiming = true;
    try {
      return await claim(store, this.claimed, this.owner, { session, ...QUICKLY, maxTimeMS });
    } catch (error) {
      if (serverCode(error) !== MAX_TIME_EXPIRED) throw error;
      await endDeadTransactions(store);
      return undefined;
    }
  }

  /**
   * Releases the records that sort after the blocked one, to avoid a deadlock. Releasing one that is on loan restarts the
   * change around this one, so that happens only if the blocking owner is itself waiting for a tree.
   */
  private async giveWay(records: readonly TreeRecord[], blocked: number): Promise<void> {
    const keys = records.map((record) => record._id);
    await this.update({ $set: { until: null } }, keys.slice(blocked + 1), {}, QUICKLY);
    const blocker = records[blocked];
    if (!blocker) return;
    if (blocker.waitingOwner === blocker.owner && this.onLoan.some((key) => key > blocker._id)) throw conflict();
    await this.update({ $set: { waitingOwner: this.owner } }, [...this.onLoan, ...keys.slice(0, blocked)], {}, QUICKLY);
  }

  /** Each renewal waits for the one before, so that a slow server gets no pile of them. */
  private beatLater(): void {
    const beat = async () => {
      // A renewal that fails shows in the next check.
      await this.renew({}, this.keys, {}, QUICKLY).catch(() => {});
      if (this.heartbeat === timer) this.beatLater();
    };
    const timer = setTimeout(beat, HEARTBEAT_MS).unref();
    this.heartbeat = timer;
  }

  held(keys: readonly string[]): Filter {
    return { ...withKeys(keys), owner: this.owner, until: { $ne: null } };
  }

  /** Says whether every one of the records was still held. */
  async update(
    update: Update,
    keys: readonly string[],
    condition: Filter = {},
    options = this.durable,
  ): Promise<boolean> {
    if (keys.length === 0) return true;
    const { store } = this;
    // The driver retries updateOne after a failover, but not updateMany.
    const method = keys.length === 1 ? 'updateOne' : 'updateMany';
    const { matchedCount } = await store.records[method]({ ...this.held(keys), ...condition }, update, options);
    return matchedCount === keys.length;
  }

  private renewal(fields: Fields): Update {
    // A callback may write through a model without a history, under the lease of one that has it.
    const gap = !this.store.history && this.lender && { hasGap: true };
    return [{ $set: { ...fields, ...gap, until: LEASE_END, stamp: { $max: ['$stamp', this.highestStamp] } } }];
  }

  /** Sets these fields too, which are expressions. Says whether every one of the records was still held. */
  async renew(fields: Fields = {}, keys = this.keys, condition?: Filter, options?: WriteOptions): Promise<boolean> {
    const sentAt = performance.now();
    const isHeld = !this.tenure.isAbandoned && (await this.update(this.renewal(fields), keys, condition, options));
    if (isHeld && keys.length === this.keys.length) this.renewedAt = sentAt;
    return isHeld;
  }

  /** The same, with other fields for each record. */
  async renewEach(fieldsByKey: readonly (readonly [string, Fields])[]): Promise<boolean> {
    const statements = fieldsByKey.map(([key, fields]) => ({
      updateOne: { filter: this.held([key]), update: this.renewal(fields) },
    }));
    if (this.tenure.isAbandoned) return false;
    return (await updateRecords(this.store, statements, this.durable)) === statements.length;
  }

  /** Releases the records, and says whether nobody else has had one of them since the claim. */
  async end(): Promise<boolean> {
    if (this.lender) return this.renew();
    if (this.tenure.isAbandoned) return false;
    return this.releaseClaimed(this.durable).catch(async () => {
      const records = await readRecords(this.store, { ...withKeys(this.keys), owner: this.owner });
      return records.length === this.keys.length;
    });
  }

  private async releaseClaimed(options: WriteOptions): Promise<boolean> {
    const { lender, isSettled } = this;
    clearTimeout(this.heartbeat);
    this.heartbeat = undefined;
    if (!this.isClaiming) return false;
    this.isClaiming = false;
    this.isSettled = false;
    if (lender) lender.isSettled ||= isSettled;
    const clearing = isSettled && !this.tenure.isAbandoned && { $unset: { note: 1 } };
    return this.update({ $set: { until: null }, ...clearing }, this.claimed, {}, options);
  }

  async release(): Promise<void> {
    // A lease that is not released runs out by itself, and settling a settled note changes nothing.
    await this.releaseClaimed(QUICKLY).catch(() => {});
  }

  /** After the write of a note has failed. Nothing was done about the note, so no successor need take it up. */
  async withdraw(): Promise<void> {
    const update = { $set: { until: null }, $unset: { note: 1 } };
    if (!this.tenure.isAbandoned) await this.update(update, this.keys, {}, QUICKLY).catch(() => {});
    await this.abandon();
  }

  /** Lets go of all the owner's records, and leaves their notes to the next holder. The changes around start again. */
  async abandon(): Promise<void> {
    this.tenure.isAbandoned = true;
    await this.release();
    await this.lender?.abandon();
  }
}
