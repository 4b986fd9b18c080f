import { Deadline } from '../lock/deadline.js';
import { causeOf, failureOf } from '../lock/failure.js';
import type { Lock } from '../lock/types.js';
import type { Tree } from '../store/place.js';
import { Reader } from '../store/reader.js';
import type { Context } from './context.js';
import { Progress } from './progress.js';
import { run } from './run.js';
import { Turn } from './turn.js';

/** Runs work of any length as the only writer of the trees. It takes the lease, unless it joins the caller's transaction. */
export async function withLock<T>(
  context: Pick<Context, 'store' | 'session' | 'writeConcern' | 'limits'>,
  trees: readonly Tree[],
  work: (reader: Reader, lock: Lock) => Promise<T>,
): Promise<T> {
  const { store, session, writeConcern, limits } = context;
  limits.signal?.throwIfAborted();
  const turn = new Turn({ store, session, writeConcern, trees, deadline: new Deadline(store, limits) });
  const strategy = { size: 1, lock: turn.lock === 'transaction' ? 'lease' : turn.lock, trustsCache: false } as const;
  const progress = new Progress(strategy.lock);
  try {
    const result = await turn.take(() =>
      run(turn, strategy, progress, (lock) => work(new Reader(lock.store, lock.session, { trees }), lock)),
    );
    progress.publish(turn.request, 1);
    return result;
  } catch (error) {
    progress.publish(turn.request, 1, failureOf(error));
    throw causeOf(error);
  }
}
