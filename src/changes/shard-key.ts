/** A subtree cannot change a scope that is part of the shard key. */
import { type TreeError, unsupportedWrite } from '../errors.js';
import { failureOf } from '../lock/failure.js';
import { type Step, stepsOf } from '../plan/steps.js';
import { serverCode } from '../store/server-errors.js';
import type { Store } from '../store/store.js';

const SHARD_KEY_IN_MULTI_UPDATE = 72;

function changesScope(steps: readonly Step[]): boolean {
  return stepsOf(steps, 'relocate').some(({ span, to }) => span.parent.tree.key !== to.tree.key);
}

const shardKeyRefusal = () =>
  unsupportedWrite(
    'The scope is part of the shard key, which MongoDB changes for one document at a time, so only a leaf can change it. Use copyTo(), and delete the original.',
  );

export async function refusalOfShardKey(store: Store, steps: readonly Step[]): Promise<TreeError | undefined> {
  return changesScope(steps) && (await store.isShardedByScope()) ? shardKeyRefusal() : undefined;
}

/** Turns the server's error into the same refusal, for a database user who may not look the shard key up. */
export function explained(error: unknown, steps: readonly Step[]): unknown {
  const { cause, written } = failureOf(error);
  return serverCode(cause) === SHARD_KEY_IN_MULTI_UPDATE && changesScope(steps) && written === 'no'
    ? shardKeyRefusal()
    : error;
}
