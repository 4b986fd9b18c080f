export type TreeErrorCode =
  | 'TREE_CYCLE'
  | 'TREE_NODE_NOT_FOUND'
  | 'TREE_SCOPE_MISMATCH'
  | 'TREE_INVALID_KEY'
  | 'TREE_RULE'
  | 'TREE_HAS_CHILDREN'
  | 'TREE_LIMIT'
  | 'TREE_BUSY'
  | 'TREE_OUTCOME_UNKNOWN'
  | 'TREE_CONFLICT'
  | 'TREE_UNSUPPORTED_WRITE'
  | 'TREE_NOT_BUILT'
  | 'TREE_INVALID_OPTION';

const BRAND = Symbol.for('mongoose-rational-tree.TreeError');

/** Every error that the plugin raises. `code` is stable; the message is for people and may change. */
export class TreeError extends Error {
  override readonly name: string = 'TreeError';
  /** What went wrong. */
  readonly code: TreeErrorCode;
  /** The nodes involved, the one that the call was about first. */
  readonly ids: readonly unknown[];
  /** For calls that take many nodes, the offender's place in the input, such as `nodes[0].children[2]`. */
  declare inputPath?: string;
  /** For a rebuild that has built nothing, the orphans and cycles that stopped it, and how many nodes it read. */
  declare problems?: { kind: string; id: unknown; message: string }[];
  declare checked?: number;

  constructor(code: TreeErrorCode, message: string, ids: readonly unknown[] = []) {
    super(message);
    this.code = code;
    this.ids = ids;
    Object.defineProperty(this, BRAND, { value: true });
  }

  /** A program may load both the CommonJS and the ESM build, and each has a class of its own. */
  static override [Symbol.hasInstance](value: unknown): boolean {
    // biome-ignore lint/complexity/noThisInStatic: a subclass inherits this method, and is told apart as usual
    const { prototype } = this;
    if (prototype === TreeError.prototype) return BRAND in Object(value);
    return Object.prototype.isPrototypeOf.call(prototype, Object(value));
  }
}

export function invalidOption(message: string, ids: readonly unknown[] = []): TreeError {
  return new TreeError('TREE_INVALID_OPTION', message, ids);
}

export function unsupportedWrite(message: string, ids: readonly unknown[] = []): TreeError {
  return new TreeError('TREE_UNSUPPORTED_WRITE', message, ids);
}

/** What a call names a node as. */
export type Role = 'node' | 'parent' | 'target';

export function notFound(role: Role, id: unknown): TreeError {
  return new TreeError('TREE_NODE_NOT_FOUND', `The ${role} ${id} does not exist. Save it first, or check the id.`, [
    id,
  ]);
}

export function parentWithoutId(): TreeError {
  return new TreeError('TREE_NODE_NOT_FOUND', 'The parent has no _id. Save it first, or load it with its _id.');
}

export function notBuilt(ids: readonly unknown[] = []): TreeError {
  return new TreeError('TREE_NOT_BUILT', 'This tree has nodes without treeInfo. Run Model.rebuildTree() once.', ids);
}

export function damaged(ids: readonly unknown[]): TreeError {
  return new TreeError(
    'TREE_NOT_BUILT',
    'The stored places of some nodes contradict each other. Run Model.verifyTree() to see which, and Model.rebuildTree() to mend them.',
    ids,
  );
}

export function reparentedByRawWrite(id: unknown): TreeError {
  return new TreeError(
    'TREE_NOT_BUILT',
    `The delete would take node ${id}, whose parent id was changed without the plugin. Run Model.rebuildTree() first.`,
    [id],
  );
}

export function cycle(id: unknown, parentId: unknown): TreeError {
  return new TreeError(
    'TREE_CYCLE',
    `Node ${id} cannot go under ${parentId}, which is itself or one of its descendants. Choose a parent outside its subtree.`,
    [id, parentId],
  );
}

export function scopeMismatch(id: unknown, otherId: unknown): TreeError {
  return new TreeError(
    'TREE_SCOPE_MISMATCH',
    `Nodes ${id} and ${otherId} are in different trees. To move a node across, change its scope along with its parent.`,
    [id, otherId],
  );
}

export function outcomeUnknown(cause?: unknown): TreeError {
  const message =
    'This process lost the tree in the middle of a change, and could not learn whether the next writer completed or undid it. Read the tree before trying again.';
  return Object.assign(new TreeError('TREE_OUTCOME_UNKNOWN', message), cause !== undefined && { cause });
}

export function cannotExpire(advice: string): TreeError {
  return invalidOption(
    `treePlugin does not work with a TTL index, which removes a parent and leaves its children. ${advice}, and delete old nodes through the model.`,
  );
}

export function cannotEncryptQueryably(): TreeError {
  return invalidOption(
    'treePlugin does not work on a collection with Queryable Encryption, where the server refuses the updates of a move. Keep the encrypted fields in another collection.',
  );
}

export function isBusy(error: unknown): boolean {
  return error instanceof TreeError && error.code === 'TREE_BUSY';
}

export function isFromDriver(error: unknown): boolean {
  return /^Mongo(?!ose)/.test(`${Object(error).name}`);
}

/** Says where in the caller's input an error arose. A driver's error keeps its message. */
export function locate<E>(error: E, inputPath: string): E {
  if (!(error instanceof Error) || 'inputPath' in error) return error;
  // The reason of an aborted signal has a message that cannot be set.
  if (!isFromDriver(error)) Reflect.set(error, 'message', `${inputPath}: ${error.message}`);
  return Object.assign(error, { inputPath });
}

const ownStacks = new WeakMap<Error, string | undefined>();

/**
 * A write runs from a queue, so the stack of its error ends there. This adds the functions that await it. Of several
 * calls the last counts, and with `onlyAgain` an error that has not been here before is left alone.
 */
export function withCallers<E>(error: E, onlyAgain = false): E {
  if (!(error instanceof Error) || (onlyAgain && !ownStacks.has(error))) return error;
  if (!ownStacks.has(error)) ownStacks.set(error, error.stack);
  const here = { stack: '' };
  Error.captureStackTrace(here, withCallers);
  Reflect.set(error, 'stack', `${ownStacks.get(error)}${`${here.stack}`.replace(/^.*/, '')}`);
  return error;
}
