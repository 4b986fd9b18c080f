/** Sends the callers' own writes in their order, in as few commands as keep each caller's result apart. */

import { locate } from '../../errors.js';
import { conflict, failureOf } from '../lock/failure.js';
import type { Lock } from '../lock/lock.js';
import type { Effect, Operation, OwnWrite } from '../plan/operations.js';
import type { Plan } from '../plan/plan.js';
import type { Step } from '../plan/steps.js';
import type { Trashing } from '../plan/trashing.js';
import {
  addCounts,
  type Collection,
  type ModifyReply,
  noCounts,
  PLAIN_TYPES,
  type Statement,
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
import type { Statements } from './statements.js';
import { type Intent, STATEMENTS_PER_COMMAND } from './steps.js';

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

export interface Sent {
  readonly counts: Partial<WriteCounts>;
  readonly reply?: ModifyReply;
}

const optionsOf = ({ operation }: Own): WriteOptions => ('options' in operation ? operation.options : {});
const isInsert = ({ operation }: Own) => operation.kind === 'insert';
const methodOf = ({ operation }: Own) => ('method' in operation ? operation.method : '');
const returnsNode = (own: Own) => methodOf(own).startsWith('findOneAnd');
/** The scope may be the shard key, which changes only in a write that is sent alone. */
const changesScope = ({ write }: Own) => write.kind === 'move' && write.changesTree === true;
const goesAlone = (own: Own) => returnsNode(own) || changesScope(own);

export const commandOptionsOf = (own: Own): WriteOptions => pick(optionsOf(own), COMMAND_OPTIONS);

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

function* commandsOf(all: readonly Own[], kindOf: (own: Own) => string): Generator<Own[]> {
  let command: Own[] = [];
  let counter: object | undefined;
  for (const own of all) {
    const [first = own] = command;
    const [options, others] = [optionsOf(own), optionsOf(first)];
    const fits =
      command.length < (isInsert(own) ? INSERTS_PER_COMMAND : STATEMENTS_PER_COMMAND) &&
      kindOf(own) === kindOf(first) &&
      !goesAlone(own) &&
      !goesAlone(first) &&
      (!counter || (counterOf(own) ?? counter) === counter) &&
      (options === others || COMMAND_OPTIONS.every((name) => options[name] === others[name]));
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
async function sendAlone({ writeOptions }: Lock, nodes: Collection<Row>, own: Own, name: string, body: StatementBody) {
  const { filter, upsert } = body;
  const update = (body.update ?? body.replacement) as Update;
  // The caller's hint is dropped, because the filter now has an _id.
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

/** Sends the statements of one command, which are inserts only if all are. */
export async function sendStatements(
  lock: Lock,
  to: Collection<Row>,
  command: readonly Own[],
  statements: readonly Statement[],
): Promise<Sent> {
  const first = command[0] as Own;
  const isDescribed = first.operation.kind === 'insert' && first.operation.describe;
  if (command.length === 1 && !isDescribed) {
    const [[name, body]] = Object.entries(statements[0] ?? {}) as [[string, StatementBody]];
    return sendAlone(lock, to, first, name, body);
  }
  const options = { ...commandOptionsOf(first), ...lock.writeOptions, ordered: true };
  const rows = statements.flatMap<Row>(({ insertOne }) => insertOne?.document ?? []);
  return { counts: await (rows.length > 0 ? to.insertMany(rows, options) : to.bulkWrite(statements, options)) };
}

/** An operation that inserts many rows can say where in the caller's input the refused one is. */
function located(error: unknown, { operation, effect, write }: Own): unknown {
  const [refused] = driverError(error).writeErrors ?? [];
  if (!refused || operation.kind !== 'insert' || !operation.describe) return error;
  refused.err.index += effect.writes.indexOf(write);
  return locate(error, operation.describe(refused.index));
}

export class OwnWrites {
  private readonly results = new Map<Effect, { counts: WriteCounts; reply?: ModifyReply }>();

  constructor(
    private readonly lock: Lock,
    protected readonly statements: Statements,
  ) {}

  readonly resultOf = (effect: Effect) =>
    getOrAdd(this.results, effect, () => ({ counts: addCounts(noCounts(), { deletedCount: effect.deletedCount }) }));

  /** Adds the known counts of statements that have been sent to their operations' results, and returns the total. */
  count(sent: readonly Own[]): WriteCounts {
    const total = noCounts();
    for (const own of sent) {
      const counts = countsOf(own);
      addCounts(total, counts);
      if (!own.write.as) addCounts(this.resultOf(own.effect).counts, counts);
    }
    return total;
  }

  async send(all: readonly Own[]): Promise<void> {
    for (const command of commandsOf(all, (own) => this.kindOf(own))) {
      await this.lock.check();
      const { counts, reply } = await this.sendCommand(command).catch((error) => {
        const { operation } = (command[driverError(error).writeErrors?.[0]?.index ?? 0] ?? (command[0] as Own)).effect;
        throw failureOf(located(error, command[0] as Own), { operation });
      });
      const [actual, known] = [addCounts(noCounts(), counts), this.count(command)];
      if (actual.matchedCount < known.matchedCount || actual.deletedCount < known.deletedCount) throw conflict();
      this.lock.nodesWritten += known.insertedCount + known.upsertedCount + actual.modifiedCount + actual.deletedCount;
      const result = this.resultOf((command.find(counterOf) ?? (command[0] as Own)).effect);
      result.counts.matchedCount += actual.matchedCount - known.matchedCount;
      result.counts.modifiedCount += actual.modifiedCount - known.modifiedCount;
      result.reply ??= reply;
    }
  }

  /** Only writes of one kind share a command. */
  protected kindOf(own: Own): string {
    return isInsert(own) ? 'insert' : 'other';
  }

  protected sendCommand(command: readonly Own[]): Promise<Sent> {
    const statements = command.map((own) => this.statements.of(own.operation, own.write));
    return sendStatements(this.lock, this.lock.store.nodes, command, statements);
  }
}

// What the two writers share. Each writes a plan all or nothing: the callers' own writes in order, and then the steps.

/** What is known of the stored nodes that a plan will write. */
export interface Measures {
  /** The largest `snv` among the nodes to be rekeyed. */
  readonly largestTerm: number;
  readonly highestStamp: number;
}

export interface Writing extends Measures {
  readonly trashings: readonly Trashing[];
}

export interface Written extends Pick<Statements, 'rowNow'>, Pick<OwnWrites, 'resultOf'> {
  readonly stamp: number;
}

export function ownWritesOf({ effects }: Plan): Own[] {
  const own: Own[] = [];
  for (const effect of effects)
    for (const write of effect.writes) own.push({ effect, write, operation: write.as ?? effect.operation });
  return own;
}

export function intentOf({ effects }: Plan, stamp: number, steps: readonly Step[]): Intent {
  const bypassesValidation = effects.every(
    ({ operation }) => 'options' in operation && operation.options.bypassDocumentValidation,
  );
  return { stamp, steps, ...(bypassesValidation && { bypassesValidation }) };
}
