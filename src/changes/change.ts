/** The frame of every structural change: lock, plan, ask the application, write. */
import type { mongo } from 'mongoose';
import { isBusy, isRejection, TreeError } from '../errors.js';
import { callOut } from '../lock/callbacks.js';
import type { Hold, Intent, Recovery } from '../lock/hold.js';
import { withLock } from '../lock/lock.js';
import { Patience } from '../lock/waiting.js';
import { complete } from '../plan/complete.js';
import { Draft } from '../plan/draft.js';
import { type Rewrite, takeImages } from '../plan/images.js';
import { settle, undo } from '../plan/settle.js';
import { type Step, stepsOf } from '../plan/steps.js';
import { survey } from '../plan/survey.js';
import { resumeRebuild } from '../repair/rebuild.js';
import type { Tree } from '../store/place.js';
import { Reader } from '../store/reader.js';
import type { Session, Store } from '../store/store.js';
import { omit, type Row } from '../store/values.js';
import { askRules, hasRules, type Rules, type Transition } from './rules.js';

/** One call's view of a collection. */
export interface Context {
  readonly store: Store;
  readonly rules: Rules;
  readonly session: Session | undefined;
  readonly writeConcern?: mongo.WriteConcernSettings;
  /** Collects what is due once the call's documents are up to date and the lock is released. */
  readonly followUps: (() => Promise<void>)[];
}

/** A callback wrote to the tree, so the plan is out of date. */
class Replan extends Error {}

/** The nodes are not in the trees that were locked for them. */
class Relock extends Error {}

const recovery: Recovery = {
  settle(hold, intent, interruption) {
    const plan = intent as Intent<Step>;
    const [rebuild] = stepsOf(plan.steps, 'rebuild');
    return rebuild ? resumeRebuild(hold, rebuild, plan.stamp) : settle(hold, plan, interruption);
  },
  undo: (hold, intent) => undo(hold, intent as Intent<Step>, true),
};

/** Options that the lock decides, whatever the caller or the schema asked for. */
const LOCK_OPTIONS = ['session', 'writeConcern', 'w', 'j', 'wtimeout', 'readPreference', 'readConcern'];

export function withoutLockOptions(options: Row): Row {
  return omit(options, ...LOCK_OPTIONS);
}

type Asks = 'all' | 'canNest' | 'nobody';

/** One attempt at a change, under the lock. */
export class Change {
  readonly reader: Reader;
  readonly draft = new Draft();

  constructor(
    readonly hold: Hold,
    readonly rules: Rules,
    private readonly asks: Asks,
  ) {
    this.reader = new Reader(hold.store, hold.writeOptions.session, hasRules(rules));
  }

  get store(): Store {
    return this.hold.store;
  }

  requireLocked(trees: readonly Tree[]): void {
    if (!trees.every((tree) => this.hold.keys.has(tree.key))) throw new Relock();
  }

  /** The caller's options for the caller's own write. */
  writeOptions(options: Row): Row {
    return { ...withoutLockOptions(options), ...this.hold.writeOptions, readPreference: 'primary' };
  }

  /**
   * Checks the draft, asks the application, and then makes the caller's own write and the draft's steps, all or
   * nothing. `write` gets the stamp to place its nodes with.
   */
  async commit<T>(plan: {
    size?: number;
    indexBytes?: number;
    transitions?: readonly Transition[];
    rewrites?: readonly Rewrite[];
    lastWord?: () => Promise<void>;
    write?: (stamp: number) => Promise<T>;
  }): Promise<T> {
    const { hold, reader, draft, rules } = this;
    const { size = 0, indexBytes = 0, transitions = [], rewrites = [], lastWord, write } = plan;
    const steps = draft.steps();
    await survey(reader, draft, steps, { size, indexBytes, isTransaction: hold.isTransaction });
    const asked = { all: rules, canNest: { canNest: rules.canNest, beforeMove: undefined }, nobody: undefined }[
      this.asks
    ];
    if (asked && (asked.canNest || asked.beforeMove || lastWord)) {
      const ask = () => askRules(asked, transitions, reader.session).then(lastWord);
      if (await callOut(hold, ask)) throw new Replan();
    }
    if (!write && steps.length === 0) return undefined as T;

    const images = hold.isTransaction ? [] : await takeImages(hold, rewrites);
    const intent = { stamp: await hold.nextStamp(), steps: [...steps, ...images] };
    const writeNothing = async () => undefined as T;
    return hold.protect(
      intent,
      () => (write ?? writeNothing)(intent.stamp),
      () => complete(hold, intent),
    );
  }
}

/**
 * Runs `work` under the lock of the trees that `findTrees` names. Either may run more than once. `findTrees` reads
 * without the lock, so `work` confirms with `requireLocked` that the nodes are still there.
 */
export async function runChange<T>(
  context: Context,
  findTrees: readonly Tree[] | ((reader: Reader) => Promise<readonly Tree[]>),
  work: (change: Change) => Promise<T>,
  { patience = new Patience(context.store.lockTimeoutMs), needsLease = false } = {},
): Promise<T> {
  const { store, session, writeConcern, rules } = context;
  const trees = () => {
    if (typeof findTrees !== 'function') return findTrees;
    return store.layout.isScoped ? findTrees(new Reader(store, session)) : store.layout.treesOf([]);
  };
  // A new plan may nest other nodes, so `canNest` is asked about it. `beforeMove` has had its say.
  const attempt = async (hold: Hold, [asks, ...later]: Asks[] = ['all', 'canNest', 'nobody']): Promise<T> => {
    try {
      return await work(new Change(hold, rules, asks as Asks));
    } catch (error) {
      if (!(error instanceof Replan)) throw error;
      return attempt(hold, later);
    }
  };
  for (;;) {
    try {
      const locked = await withLock({ store, session, writeConcern, patience, recovery }, trees, attempt, {
        needsLease,
      });
      context.followUps.push(...(locked.afterCommit ?? []));
      return locked.value;
    } catch (error) {
      if (!(error instanceof Relock)) throw error;
      await patience.pauseOrGiveUp();
    }
  }
}

/** Whether an error is about the nodes written, so that others that went with them would succeed by themselves. */
export function isAboutTheNodes(error: unknown): boolean {
  if (error instanceof TreeError) return !isBusy(error);
  const { name, writeErrors, index } = error as Row;
  const isUnsendable = error instanceof RangeError || /^BSON|InvalidArgument/.test(name);
  return writeErrors?.length > 0 || index !== undefined || isRejection(error) || isUnsendable;
}
