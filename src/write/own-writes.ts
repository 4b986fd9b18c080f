/** Sends the callers' own writes in their order, in as few commands as keep each caller's result apart. */

import { locate } from '../errors.js';
import { Conflict, type Lock } from '../lock/types.js';
import type { Effect, Operation, OwnWrite } from '../plan/operations.js';
import {
  addCounts,
  type ModifyReply,
  noCounts,
  PLAIN_TYPES,
  type StatementBody,
  type Update,
  type WriteCounts,
  type WriteOptions,
  withoutLockOptions,
} from '../store/driver.js';
import { getOrAdd } from '../store/lists.js';
import type { Row } from '../store/place.js';
import { driverError } from '../store/server-errors.js';
import { omit, pick } from '../store/values.js';
import { STATEMENTS_PER_COMMAND } from './sender.js';
import type { Statements } from './statements.js';

const INSERTS_PER_COMMAND = 10_000;
/** Options that hold for all statements of a command. */
const COMMAND_OPTIONS = [
  ...['let', 'bypassDocumentValidation', 'comment', 'maxTimeMS', 'timeoutMS'],
  ...['checkKeys', 'ignoreUndefined', 'serializeFunctions'],
];

export interface Own {
  readonly effect: Effect;
  /** What the write is sent as. */
  readonly operation: Operation;
  readonly write: OwnWrite;
}

export interface OwnResult {
  readonly counts: WriteCounts;
  readonly reply?: ModifyReply;
}

const optionsOf = ({ operation }: Own): WriteOptions => ('options' in operation ? operation.options : {});
const isInsert = ({ operation }: Own) => operation.kind === 'insert';
const methodOf = ({ operation }: Own) => ('method' in operation ? operation.method : '');
const returnsNode = (own: Own) => methodOf(own).startsWith('findOneAnd');
/** The scope may be the shard key, which changes only in a write that is sent alone. */
const changesScope = ({ write }: Own) => write.kind === 'move' && write.changesTree === true;
const goesAlone = (own: Own) => returnsNode(own) || changesScope(own);
const mayMissItsRow = ({ write }: Own) => ['move', 'edit', 'delete'].includes(write.kind);

/** Only the server knows whether an edit modified its node, and it tells that for a whole command. */
function counterOf({ operation, write }: Own): object | undefined {
  if (write.kind !== 'edit' && write.kind !== 'edit all') return undefined;
  return (operation.kind === 'update' && operation.bulk) || operation;
}

/** What a statement is known to count for, unless it misses its row. */
function countsOf({ operation, write }: Own): Partial<WriteCounts> {
  if (write.kind === 'insert') return operation.kind === 'insert' ? { insertedCount: 1 } : { upsertedCount: 1 };
  if (write.kind === 'move') return { matchedCount: 1, modifiedCount: 1 };
  return write.kind === 'delete' ? { deletedCount: 1 } : write.kind === 'edit' ? { matchedCount: 1 } : {};
}

function* commandsOf(all: readonly Own[], witness: Own | undefined): Generator<Own[]> {
  let command: Own[] = [];
  let counter: object | undefined;
  for (const own of all) {
    const [first = own] = command;
    const [options, others] = [optionsOf(own), optionsOf(first)];
    const fits =
      command.length < (isInsert(own) ? INSERTS_PER_COMMAND : STATEMENTS_PER_COMMAND) &&
      isInsert(own) === isInsert(first) &&
      !goesAlone(own) &&
      !goesAlone(first) &&
      (!counter || (counterOf(own) ?? counter) === counter) &&
      (options === others || COMMAND_OPTIONS.every((name) => options[name] === others[name])) &&
      // A plain update can take a row out of a filter, and that must show before the witness is written.
      !(own === witness && command.some(mayMissItsRow));
    if (!fits && command.length > 0) {
      yield command;
      [command, counter] = [[], undefined];
    }
    command.push(own);
    counter ??= counterOf(own);
  }
  if (command.length > 0) yield command;
}

/** A statement that is alone goes by the caller's own method, so that its options and errors are the usual ones. */
async function sendAlone({ store: { nodes }, writeOptions }: Lock, own: Own, name: string, body: StatementBody) {
  const { filter, upsert } = body;
  const update = (body.update ?? body.replacement) as Update;
  // The hint was for the caller's filter, and now there is an _id.
  const options = { ...omit(withoutLockOptions(optionsOf(own)), 'hint', 'ordered'), ...writeOptions, upsert };
  if (name === 'insertOne') return { counts: await nodes.insertOne(body.document as Row, options) };
  if (name === 'deleteOne' && !returnsNode(own)) return { counts: await nodes.deleteOne(filter, options) };
  if (!returnsNode(own)) return { counts: await nodes[name as 'updateOne'](filter, update, options) };

  // The node that comes back is the application's, so it is read with the connection's own types.
  const asAsked = {
    ...omit(options, ...Object.keys(PLAIN_TYPES)),
    ...pick(optionsOf(own), Object.keys(PLAIN_TYPES)),
    includeResultMetadata: true,
  };
  const reply = await (name === 'deleteOne'
    ? nodes.findOneAndDelete(filter, asAsked)
    : nodes[methodOf(own) as 'findOneAndUpdate'](filter, update, asAsked));
  return { reply, counts: Number(reply.lastErrorObject.n) > 0 ? countsOf(own) : {} };
}

const culprits = new WeakMap<object, Operation>();

/** The operation whose own write the server refused with this error, if it was one. */
export function culpritOf(error: unknown): Operation | undefined {
  return culprits.get(Object(error));
}

export class OwnWrites {
  private readonly results = new Map<Effect, { counts: WriteCounts; reply?: ModifyReply }>();

  constructor(
    private readonly lock: Lock,
    private readonly statements: Statements,
  ) {}

  readonly resultOf = (effect: Effect) =>
    getOrAdd(this.results, effect, () => ({ counts: addCounts(noCounts(), { deletedCount: effect.deletedCount }) }));

  /** Notes what statements count for that have been sent. */
  count(sent: readonly Own[]): WriteCounts {
    const total = noCounts();
    for (const own of sent) {
      const counts = countsOf(own);
      addCounts(total, counts);
      if (!own.write.as) addCounts(this.resultOf(own.effect).counts, counts);
    }
    return total;
  }

  async send(all: readonly Own[], witness?: Own): Promise<void> {
    for (const command of commandsOf(all, witness)) {
      await this.lock.check();
      const { counts, reply } = await this.sendCommand(command).catch((error) => {
        const { operation } = (command[driverError(error).writeErrors?.[0]?.index ?? 0] ?? (command[0] as Own)).effect;
        culprits.set(Object(error), operation);
        throw error;
      });
      const [actual, known] = [addCounts(noCounts(), counts), this.count(command)];
      if (actual.matchedCount < known.matchedCount || actual.deletedCount < known.deletedCount) throw new Conflict();
      const result = this.resultOf((command.find(counterOf) ?? (command[0] as Own)).effect);
      result.counts.matchedCount += actual.matchedCount - known.matchedCount;
      result.counts.modifiedCount += actual.modifiedCount - known.modifiedCount;
      result.reply ??= reply;
    }
  }

  private async sendCommand(command: readonly Own[]): Promise<{ counts: Partial<WriteCounts>; reply?: ModifyReply }> {
    const { lock } = this;
    const first = command[0] as Own;
    const { operation, effect } = first;
    const describe = operation.kind === 'insert' ? operation.describe : undefined;
    const statements = command.map((own) => this.statements.of(own.operation, own.write));
    if (command.length === 1 && !describe) {
      const [[name, body]] = Object.entries(statements[0] ?? {}) as [[string, StatementBody]];
      return sendAlone(lock, first, name, body);
    }
    const options = { ...pick(optionsOf(first), COMMAND_OPTIONS), ...lock.writeOptions, ordered: true };
    if (!isInsert(first)) return { counts: await lock.store.nodes.bulkWrite(statements, options) };
    try {
      return {
        counts: await lock.store.nodes.insertMany(
          statements.map(({ insertOne }) => insertOne?.document ?? {}),
          options,
        ),
      };
    } catch (error) {
      const [refused] = driverError(error).writeErrors ?? [];
      if (!refused || !describe) throw error;
      refused.err.index += effect.writes.indexOf(first.write);
      throw locate(error, describe(refused.index));
    }
  }
}
