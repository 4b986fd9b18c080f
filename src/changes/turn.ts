/** Waits for this process's earlier writers of some trees, and picks the lock that the server and the caller allow. */
import { unsupportedWrite } from '../errors.js';
import { borrow, borrowerOf } from '../lease/borrow.js';
import { underLease } from '../lease/protocol.js';
import { type Callback, enclosingCallbacks } from '../lock/callbacks.js';
import { Mutex, waitAmong } from '../lock/mutex.js';
import { inOwnTransaction, joinTransaction } from '../lock/transaction.js';
import type { Lock, LockRequest } from '../lock/types.js';
import type { Session } from '../store/driver.js';
import { stateFor } from '../store/state.js';
import type { Strategy } from './decide.js';
import type { Progress } from './progress.js';

export class Turn {
  /** The lock of a change's first attempt. */
  readonly lock: Strategy['lock'];
  /** The running callback that the write comes from, if it shares that callback's transaction or lease. */
  private readonly callback: Callback | undefined;

  constructor(readonly request: LockRequest) {
    const { store, session } = request;
    const isJoined = session?.inTransaction() === true;
    this.callback = enclosingCallbacks(store.client).find(({ lock }) =>
      isJoined ? lock.session === session : lock.kind === 'lease' && lock.store.namespace === store.namespace,
    );
    const own = store.usesTransactions ? 'transaction' : 'lease';
    this.lock = isJoined ? 'joined' : this.callback ? 'borrowed' : own;
  }

  /** Runs `work` as this process's only writer of the trees. */
  take<T>(work: () => Promise<T>): Promise<T> {
    const { store, trees, session, deadline } = this.request;
    store.assertChangeable();
    // A callback has a mutex of its own, as its change has the other. A session carries one command at a time.
    if (this.callback) return this.callback.mutex.run([''], deadline, work);
    if (this.lock === 'joined')
      return stateFor(session as Session)
        .of(Mutex)
        .run([''], deadline, work);
    const keys = trees.map(({ key }) => `${store.namespace} ${key}`);
    return stateFor(store.client).of(Mutex).run(keys, deadline, work);
  }

  /** Refuses a change that would need a lease although the `transactions` option rules that out. */
  assertAllowed(): void {
    if (this.request.store.transactions !== 'always' || this.lock === 'transaction' || this.lock === 'joined') return;
    throw unsupportedWrite(
      this.lock === 'lease'
        ? "With transactions: 'always', a tree can be changed only on a replica set or a cluster. This server is standalone."
        : "With transactions: 'always', a tree cannot be changed from a callback of a change that is under the lease.",
    );
  }

  /** Runs `work` once, as the only writer of the trees in all processes. */
  async withLock<T>(
    request: LockRequest,
    strategy: Strategy,
    progress: Progress,
    work: (lock: Lock) => Promise<T>,
  ): Promise<T> {
    const { callback } = this;
    progress.begin(strategy);
    if (strategy.lock === 'joined') return joinTransaction(request, callback?.lock.afterCommit, work);
    if (callback) return borrow(request, callback, work);
    const borrower = borrowerOf(request);
    if (borrower) await waitAmong(borrower, request.deadline);
    if (strategy.lock === 'lease') return underLease(request, work);
    return inOwnTransaction(request, work, strategy.startsAtNodes ? progress.namedIds() : []);
  }
}
