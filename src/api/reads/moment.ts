/**
 * Gives the commands of one read the same snapshot. Even a single scan needs one: it yields, and a move that commits
 * meanwhile makes it meet a subtree twice or not at all.
 */

import type { mongo } from 'mongoose';
import { passOnCausality } from '../../engine/lock/record.js';
import type { Filter, Session } from '../../engine/store/driver.js';
import { perOwner } from '../../engine/store/lists.js';
import { SORT_KEY } from '../../engine/store/place.js';
import { MAX_TIME_EXPIRED, serverCode } from '../../engine/store/server-errors.js';
import { type Fields, omit, pick } from '../../engine/store/values.js';
import type { CallOptions } from '../../mongoose/arguments.js';
import { type AnyDocument, type AnyModel, readConcernWith, serversOf } from '../../mongoose/internals/index.js';
import { isConnected, waitForConnection } from '../../mongoose/open.js';
import { sessionFor } from '../../mongoose/references.js';

/** How long a read waits for a majority to have its time, and how long the check that follows waits. */
const [PATIENCE_MS, CHECK_MS] = [500, 100];
/** For this long after such a wait has failed, reads do without a snapshot. */
const BEHIND_MS = 2000;
/** The snapshot has expired, or lies before a change of the collection's indexes or chunks. */
const SNAPSHOT_LOST = [239, 246, 249, 272, 283];
const MOST_SNAPSHOTS = 3;

/** The options of a query that say where and for how long it reads. A look-up takes them over. */
const READ_OPTIONS = ['session', 'readPreference', 'readConcern', 'maxTimeMS', 'timeoutMS', 'signal', 'comment'];

export interface Moment {
  /** Whether all its commands see the same data. Otherwise the read has to check that nothing has come between them. */
  readonly isFixed: boolean;
  /** Whether the lock can keep writers out, should they keep coming between. */
  readonly mayLock?: boolean;
  /** Sends a command with the options that make it a part of the read. */
  send<Result>(options: Fields, command: (options: Fields) => Promise<Result>): Promise<Result>;
}

export interface Reading {
  readonly model: AnyModel;
  /** As Mongoose hands them to the driver. */
  readonly options: Fields;
  /** The scope fields' conditions, as far as they are known, which tell a router the shards. */
  readonly scope?: Filter | undefined;
  /** A cursor and a plan cannot have a snapshot. */
  readonly isOpenEnded?: boolean | undefined;
}

export const readOptionsIn = (options: Fields) => pick(options, READ_OPTIONS);

/** The options that a query of the model would have, for a read that begins outside one. */
export function optionsOfCall(model: AnyModel, options: CallOptions, document?: AnyDocument): Fields {
  const defaults = { readPreference: model.schema.get('read'), readConcern: model.schema.get('readConcern') };
  const given: Fields = { ...options.options, ...pick({ ...options }, READ_OPTIONS) };
  return readOptionsIn({ ...defaults, ...given, session: sessionFor(model, given, document) });
}

/** What a client has learnt that its later reads go by. */
class Lag {
  /** Until when the primary's majority, and the secondaries, count as behind. */
  readonly behindUntil = { primary: 0, secondary: 0 };
  isChecking = false;
  /** No read of a secondary may be older than this. */
  floor: mongo.Timestamp | undefined;
  /** A cluster time that the primary was asked about, and whether it had a write of that time. */
  probed: { time: mongo.Timestamp | undefined; isWritten: boolean } | undefined;
}

const lagOf = perOwner(() => new Lag());

/** Runs a read on the primary, and keeps the client's later reads from showing a tree as it was before that. */
export async function holdingReads<Result>(
  client: mongo.MongoClient,
  given: Session | undefined,
  read: (session: Session) => Promise<Result>,
): Promise<Result> {
  const session = given ?? client.startSession();
  try {
    const result = await read(session);
    lagOf(client).floor = latest(lagOf(client).floor, session.operationTime ?? serversOf(client).clusterTime);
    return result;
  } finally {
    if (!given) void session.endSession();
  }
}

const latest = (...times: (mongo.Timestamp | undefined)[]) =>
  times.reduce((a, b) => (!a || b?.greaterThan(a) ? b : a), undefined);

/** A server refuses a time that it has not heard of, and the driver tells it only what that connection has seen. */
function startInformed({ model, options }: Reading, kind: mongo.ClientSessionOptions): Session {
  const client = model.db.getClient();
  const session = client.startSession(kind);
  for (const time of [serversOf(client).signedTime, (options.session as Session | undefined)?.clusterTime])
    if (time) session.advanceClusterTime(time);
  return session;
}

class Behind extends Error {}

class Snapshot implements Moment {
  readonly isFixed = true;
  private session: Session | undefined;

  /** `after` is the earliest time that will do. `mayWait` says that the server may have yet to reach the time it picks. */
  constructor(
    private readonly reading: Reading,
    private readonly after: mongo.Timestamp | undefined,
    private readonly mayWait: boolean,
  ) {}

  /** The driver gives every later command of such a session the time of its first. */
  private open<Result>(options: Fields, command: (options: Fields) => Promise<Result>) {
    const { model } = this.reading;
    const session = startInformed(this.reading, { snapshot: true });
    const readConcern = readConcernWith(
      model.base.mongo,
      'snapshot',
      pick({ afterClusterTime: this.after }, ['afterClusterTime']),
    );
    return { session, reply: command({ ...options, session, readConcern }) };
  }

  /** A command that has next to no work, so that its time limit is about the wait alone. */
  async check(): Promise<void> {
    const options = { ...readOptionsIn(this.reading.options), maxTimeMS: CHECK_MS };
    const { session, reply } = this.open(options, (all) => readNothing(this.reading, all));
    await reply
      .catch((error) => Promise.reject(serverCode(error) === MAX_TIME_EXPIRED ? new Behind() : error))
      .finally(() => session.endSession());
  }

  async send<Result>(options: Fields, command: (options: Fields) => Promise<Result>): Promise<Result> {
    const { session } = this;
    if (session) return command({ ...omit(options, 'readConcern'), session });
    const attempt = (limit: Fields) => {
      void this.session?.endSession();
      const opened = this.open({ ...options, ...limit }, command);
      this.session = opened.session;
      return opened.reply;
    };
    if (!this.mayWait) return attempt({});
    if (options.maxTimeMS) return this.unlessBehind(attempt({}));
    // The server's limit frees the connection. It also ends a command that is merely long, which is then sent again.
    return attempt({ maxTimeMS: PATIENCE_MS }).catch(async (error) => {
      if (serverCode(error) !== MAX_TIME_EXPIRED) throw error;
      await this.check();
      return attempt({});
    });
  }

  /** A command with the caller's own limit is left to that, but not waited for if it only waits for a majority. */
  private unlessBehind<Result>(reply: Promise<Result>): Promise<Result> {
    return new Promise((resolve, reject) => {
      const timer = setTimeout(() => this.check().catch(reject), PATIENCE_MS);
      reply
        .catch(async (error) => {
          if (serverCode(error) === MAX_TIME_EXPIRED) await this.check();
          throw error;
        })
        .then(resolve, reject)
        .finally(() => clearTimeout(timer));
    });
  }

  end(): void {
    const { session } = this;
    if (session) passOnCausality(session, (this.reading.options.session ?? undefined) as Session | undefined);
    void session?.endSession();
  }
}

/** An index seek that finds nothing, on each shard that the read is about. */
function readNothing({ model, scope }: Reading, options: Fields): Promise<unknown> {
  const all = { ...options, ...pick({ collation: model.schema.get('collation') }, ['collation']) };
  return model.collection.findOne({ ...scope, [SORT_KEY]: false } as never, all);
}

/**
 * The time of the primary's last write. The cluster time can be ahead of that, and a snapshot of such a time waits for the
 * next write: after a refused one, and before MongoDB 8 also after most transactions. A router's shards catch up by themselves.
 */
async function probeTime(reading: Reading): Promise<mongo.Timestamp | undefined> {
  const client = reading.model.db.getClient();
  const session = client.startSession({ causalConsistency: true });
  try {
    await readNothing(reading, { ...omit(readOptionsIn(reading.options), 'readConcern'), session });
    const { clusterTime: time, isRouted } = serversOf(client);
    const written = isRouted ? time : session.operationTime;
    lagOf(client).probed = { time, isWritten: Boolean(time && written?.equals(time)) };
    return written;
  } finally {
    void session.endSession();
  }
}

/** Whether another client's write may have been acknowledged before the time that a snapshot would get. */
function mayMissWrites(model: AnyModel, { isRouted, hasArbiter }: ReturnType<typeof serversOf>): boolean {
  const { w } = model.schema.get('writeConcern') ?? model.db.getClient().writeConcern ?? {};
  // With an arbiter, the server's default may be the primary alone.
  return isRouted || (w === undefined ? hasArbiter : w !== 'majority');
}

export function withoutSnapshot(isFixed: boolean, mayLock: boolean, own: Fields = {}): Moment {
  return { isFixed, mayLock, send: (options, command) => command({ ...options, ...own }) };
}

/** Runs a read in a snapshot where there can be one. `read` may run again, and its commands go one after another. */
export async function inMoment<Result>(reading: Reading, read: (moment: Moment) => Promise<Result>): Promise<Result> {
  const { model, options, isOpenEnded } = reading;
  if (!isConnected(model)) await waitForConnection(model);
  const [client, driver] = [model.db.getClient(), model.base.mongo];
  const session = (options.session ?? undefined) as Session | undefined;
  if (session?.inTransaction() || session?.snapshotEnabled) return read(withoutSnapshot(true, false));

  const servers = serversOf(client);
  const lag = lagOf(client);
  const { mode } = driver.ReadPreference.fromOptions(options) ?? client.readPreference;
  const isSecondary = servers.isOnlySecondary || (servers.hasSecondary && !mode.startsWith('primary'));
  const floor = isSecondary ? latest(lag.floor, session?.operationTime) : undefined;
  const onPrimary = (moment: Moment): Moment => ({
    isFixed: moment.isFixed,
    mayLock: moment.mayLock,
    send: (given, command) => moment.send({ ...given, readPreference: 'primary' }, command),
  });
  const { level = 'snapshot' } = driver.ReadConcern.fromOptions(options) ?? client.readConcern ?? {};
  if (!servers.hasSnapshots || isOpenEnded || level !== 'snapshot' || session?.hasEnded) {
    const isHeld = floor && !isOpenEnded && (level === 'local' || level === 'majority');
    if (!isHeld) return read(withoutSnapshot(false, true));
    const own = startInformed(reading, { causalConsistency: false });
    const readConcern = readConcernWith(driver, level, { afterClusterTime: floor });
    return read(withoutSnapshot(false, true, { session: own, readConcern })).finally(() => own.endSession());
  }

  const member = isSecondary ? 'secondary' : 'primary';
  const timeNow = async () => {
    if (isSecondary) return floor;
    const { clusterTime } = serversOf(client);
    const probed = clusterTime && lag.probed?.time?.equals(clusterTime) ? lag.probed : undefined;
    const isWritten = probed?.isWritten ?? !servers.skipsTimes;
    return isWritten && !mayMissWrites(model, servers) ? clusterTime : probeTime(reading);
  };
  const snapshotAt = (time: mongo.Timestamp | undefined) => {
    const after = latest(time, session?.operationTime);
    return new Snapshot(reading, after, after !== undefined || servers.isRouted);
  };
  for (let tries = 1; tries <= MOST_SNAPSHOTS && performance.now() >= lag.behindUntil[member]; tries++) {
    const time = await timeNow();
    const snapshot = snapshotAt(time);
    try {
      return await read(snapshot);
    } catch (error) {
      if (!(error instanceof Behind) && !SNAPSHOT_LOST.includes(serverCode(error) ?? 0)) throw error;
      const isBehind =
        error instanceof Behind && (isSecondary || !time?.greaterThan((await probeTime(reading)) ?? time));
      if (isBehind) lag.behindUntil[member] = performance.now() + BEHIND_MS;
    } finally {
      snapshot.end();
    }
  }

  void checkAgain(lag, member, async () => snapshotAt(isSecondary ? floor : await probeTime(reading)).check());
  if (floor && !servers.isOnlySecondary)
    return inMoment({ ...reading, options: { ...options, readPreference: 'primary' } }, (moment) =>
      read(onPrimary(moment)),
    );
  // The lock would wait for the same majority.
  return read(withoutSnapshot(false, false, { readConcern: { level: 'local' } }));
}

/** Nobody waits for this. It keeps reads from waiting while the majority is behind, and brings their snapshots back. */
async function checkAgain(lag: Lag, member: 'primary' | 'secondary', check: () => Promise<void>): Promise<void> {
  if (lag.isChecking) return;
  lag.isChecking = true;
  lag.behindUntil[member] = await check().then(
    () => 0,
    () => performance.now() + BEHIND_MS,
  );
  lag.isChecking = false;
}
