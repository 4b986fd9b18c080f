import type { Tree } from '../store/place.js';
import type { Store } from '../store/store.js';
import type { TreeRecord } from './record.js';
import type { LockRequest } from './types.js';

const highestStamp = (records: readonly TreeRecord[]) =>
  records.reduce((highest, record) => Math.max(highest, record.stamp), 0);

/** What both kinds of lock share: claiming the trees' records reserves a stamp, which the first change takes. */
export abstract class ClaimedTrees {
  readonly store: Store;
  readonly trees: readonly Tree[];
  previousStamp: number | undefined;
  private reservedStamp: number | undefined;

  constructor(protected readonly request: LockRequest) {
    this.store = request.store;
    this.trees = request.trees;
  }

  protected abstract claimAgain(): Promise<readonly TreeRecord[]>;

  protected reserveStamp(records: readonly TreeRecord[]): void {
    this.reservedStamp = highestStamp(records);
    this.previousStamp = records[0]?.previousStamp;
  }

  async nextStamp(): Promise<number> {
    const stamp = this.reservedStamp ?? highestStamp(await this.claimAgain());
    this.reservedStamp = undefined;
    return stamp;
  }

  forgetStamp(): void {
    this.reservedStamp = undefined;
    this.previousStamp = undefined;
  }
}
