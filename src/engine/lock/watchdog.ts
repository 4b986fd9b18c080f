/**
 * Bounds the wait for each command of a change. A half-open connection swallows a command without an error, and the
 * change would hold its tree for ever. So a command that has had no reply for a while is looked for on the server.
 */
import { randomUUID } from 'node:crypto';
import type { mongo } from 'mongoose';
import type { Collection, Session, WriteOptions } from '../store/driver.js';
import type { Store } from '../store/store.js';
import type { Fields } from '../store/values.js';
import { listOperations } from './dead-writers.js';
import { Failure } from './failure.js';
import type { LockRequest } from './lock.js';
import type { Deadline } from './waiting.js';

const TICK_MS = 250;
/** A command gets this long whatever the caller's limits say, so that a change can end in order. */
const GRACE_MS = 500;
const LOOK_EVERY_MS = 1000;
/** How long a command may be neither answered nor running. Other writers must be able to go on within ten seconds. */
const PATIENCE_MS = 6000;

/** A command that has yet to be answered. */
interface Pending {
  /** What tells it in `$currentOp`. */
  readonly sign: () => Fields;
  readonly giveUp: (failure: Failure) => void;
  readonly sentAt: number;
  /** When it was last known to be on its way or running, and how often it has been missed since. */
  seenAt: number;
  misses: number;
  lookedAt?: number;
  isLooking?: boolean;
}

class Watchdog {
  private readonly pending = new Set<Pending>();
  private readonly timer = setInterval(() => this.tick(), TICK_MS).unref();

  constructor(
    readonly store: Store,
    private readonly deadline: Deadline,
    private readonly patienceMs: number,
  ) {}

  watch<T>(reply: Promise<T>, { session, comment }: WriteOptions): Promise<T> {
    const sign = () =>
      session ? { 'lsid.id': this.store.internals.sessionId(session) } : { 'command.comment': { $eq: comment } };
    return new Promise((resolve, giveUp) => {
      const sentAt = performance.now();
      const pending: Pending = { sign, giveUp, sentAt, seenAt: sentAt, misses: 0 };
      this.pending.add(pending);
      reply.then(resolve, giveUp).then(() => this.pending.delete(pending));
    });
  }

  stop(): void {
    clearInterval(this.timer);
  }

  private tick(): void {
    const { deadline } = this;
    const now = performance.now();
    for (const pending of this.pending) {
      const isImpatient = deadline.hasCallerGivenUp && now - pending.sentAt >= GRACE_MS;
      const sinceLook = now - (pending.lookedAt ?? 0);
      if (isImpatient && (deadline.signal?.aborted || (pending.isLooking && sinceLook >= GRACE_MS))) {
        this.giveUp(pending, deadline.error());
      } else if ((isImpatient || now - pending.seenAt >= this.patienceMs / 2) && !pending.isLooking) {
        if (sinceLook >= LOOK_EVERY_MS) void this.look(pending);
      }
    }
  }

  private async look(pending: Pending): Promise<void> {
    const { store, deadline } = this;
    Object.assign(pending, { isLooking: true, lookedAt: performance.now() });
    const stages = [{ $match: pending.sign() }, { $project: { _id: 0, opid: 1 } }];
    // Without the right to list operations there is no telling, and only the caller's limits end the wait.
    const found = await listOperations(store, { idleSessions: false }, stages).catch(() => undefined);
    pending.isLooking = false;
    if (found?.length) Object.assign(pending, { seenAt: performance.now(), misses: 0 });
    else if (deadline.hasCallerGivenUp) this.giveUp(pending, deadline.error());
    else if (found && ++pending.misses > 1 && performance.now() - pending.seenAt >= this.patienceMs) {
      const message = 'A command has had no reply, and the server is not running it. Its connection may be half open.';
      this.giveUp(pending, new Failure('unanswered', new store.driver.MongoNetworkTimeoutError(message)));
    }
  }

  private giveUp(pending: Pending, failure: Failure): void {
    if (this.pending.delete(pending)) pending.giveUp(failure);
  }
}

type Method = (...args: unknown[]) => Promise<unknown>;

const WRITES = [
  ...['insertOne', 'insertMany', 'updateOne', 'updateMany', 'replaceOne', 'deleteOne', 'deleteMany', 'bulkWrite'],
  ...['findOneAndUpdate', 'findOneAndReplace', 'findOneAndDelete'],
];

/** A command outside a session is told by its comment. Each has its own, as a lease is renewed while others are pending. */
function tagged(options: WriteOptions): WriteOptions {
  return options.session || options.comment !== undefined
    ? options
    : { ...options, comment: `tree change ${randomUUID()}` };
}

/** Has the methods of a collection, each of which takes its options last. */
class WatchedCollection {
  readonly collectionName: string;

  constructor(
    private readonly collection: Collection<unknown>,
    private readonly watchdog: Watchdog,
  ) {
    this.collectionName = collection.collectionName;
  }

  private call(method: string, args: unknown[], given = args.at(-1) as WriteOptions) {
    const options = tagged(given);
    const result = (Reflect.get(this.collection, method) as Method).call(
      this.collection,
      ...args.slice(0, -1),
      options,
    );
    return { options, result };
  }

  static {
    const methods = WatchedCollection.prototype as unknown as Record<string, Method>;
    for (const method of WRITES) {
      methods[method] = function (this: WatchedCollection, ...args) {
        const given = args.at(-1) as WriteOptions;
        // The caller's comment may be on any number of commands, so a write that has one is told by a session.
        const needsSession = !given.session && given.comment !== undefined;
        const session = needsSession && this.watchdog.store.client.startSession({ causalConsistency: false });
        const { options, result } = this.call(method, args, session ? { ...given, session } : given);
        return this.watchdog.watch(session ? result.finally(() => session.endSession()) : result, options);
      };
    }
    for (const method of ['find', 'aggregate', 'listIndexes']) {
      methods[method] = async function (this: WatchedCollection, ...args) {
        const { options, result } = this.call(method, args);
        const cursor = (await result) as mongo.AbstractCursor;
        this.watchdog.store.internals.onFetch(cursor, (reply) => this.watchdog.watch(reply, options));
        return cursor;
      };
    }
  }
}

/** Runs `work` with a request whose store gives up on a command that is lost, or that the caller will wait for no longer. */
export async function watching<T>(
  request: LockRequest,
  patience: number,
  work: (request: LockRequest) => Promise<T>,
): Promise<T> {
  const { store, deadline } = request;
  const watchdog = new Watchdog(store, deadline, patience * PATIENCE_MS);
  const watched: Store = {
    ...store,
    nodes: new WatchedCollection(store.nodes, watchdog) as unknown as Store['nodes'],
    records: new WatchedCollection(store.records, watchdog) as unknown as Store['records'],
    trash: store.usesTrash ? (new WatchedCollection(store.trash, watchdog) as unknown as Store['trash']) : store.trash,
    history: store.history && (new WatchedCollection(store.history, watchdog) as unknown as Store['history']),
    command: (command, session) => watchdog.watch(store.command(command, session), { session }),
    awaitReply: <R>(reply: Promise<R>, session: Session) => watchdog.watch(reply, { session }),
  };
  try {
    return await work({ ...request, store: watched });
  } finally {
    watchdog.stop();
  }
}
