/**
 * An upsert cannot pass the fence for inserts, and only the server can tell what row its filter and operators make. So
 * under a lease it is first sent to the companion collection, under an id of its own, and the row is then inserted.
 */

import { conflict } from '../lock/failure.js';
import { seededBy } from '../plan/edit.js';
import type { UpdateOperation } from '../plan/operations.js';
import { EXACT_TYPES, type Filter, type ModifyReply, type Operators, type StatementBody } from '../store/driver.js';
import { collationOfIds } from '../store/indexes.js';
import type { Row } from '../store/place.js';
import { FULL_BATCH, freshRead } from '../store/reader.js';
import { type Fields, isWithin, omit, sameValue } from '../store/values.js';
import { type Own, sendStatements } from '../write/own-writes.js';
import type { Statements } from '../write/statements.js';
import type { Lease } from './lease.js';

const padded = (number: number) => `${number}`.padStart(16, '0');

/** The filter serves only to seed the row here, so the searches that need one of the nodes' indexes go too. */
function withoutId(filter: Filter): Filter {
  const isSearch = (path: string, value: object) => path === '$text' || '$near' in value || '$nearSphere' in value;
  const kept = Object.entries(filter).filter(
    ([path, value]) => !isWithin(path, '_id') && !isSearch(path, Object(value)),
  );
  const isList = (path: string) => path === '$and' || path === '$or';
  return Object.fromEntries(
    kept.map(([path, value]) => [path, isList(path) ? (value as Filter[]).map(withoutId) : value]),
  );
}

/** The statement that makes the same row with the id `trialId`. */
function onTrial(body: StatementBody, id: unknown, trialId: string): StatementBody {
  const { update, replacement } = body;
  const trial = { ...body, filter: { ...withoutId(body.filter), _id: trialId } };
  const seeded = seededBy(body.filter)._id;
  // The server refuses an update that changes the filter's id, and must do so here too.
  if (seeded !== undefined && !sameValue(seeded, id)) return trial;
  if (replacement) return { ...trial, replacement: omit(replacement, '_id') };
  const withId = (value: unknown) => ({ $set: { _id: { $literal: value } } });
  if (Array.isArray(update)) return { ...trial, update: [withId(id), ...update, withId(trialId)] };
  const operators = Object.entries(update as Operators).map(([name, operands]) => [name, omit(operands, '_id')]);
  return { ...trial, update: Object.fromEntries(operators) };
}

/** The rows that the upserts would store, and the reply if it is one `findOneAnd…` call. */
export async function tryUpserts(lease: Lease, given: readonly Own[], statements: Statements) {
  const { records, layout } = lease.store;
  // Operators such as `$addToSet` compare by the collation of the nodes' collection, unless the call has its own.
  const collation = layout.isCollated ? await collationOfIds(lease.store) : undefined;
  const upserts = given.map((own) => {
    const operation = own.operation as UpdateOperation;
    return collation ? { ...own, operation: { ...operation, options: { collation, ...operation.options } } } : own;
  });
  const ids = upserts.map(({ write }) => ('row' in write ? write.row._id : undefined));
  const ofTree = `upsert ${lease.gate.key} `;
  const ofChange = `${ofTree}${padded(statements.stamp)}`;
  const trials = upserts.map(({ operation, write }, index) => {
    const [[name, body]] = Object.entries(statements.of(operation as UpdateOperation, write)) as [
      [string, StatementBody],
    ];
    return { [name]: onTrial(body, ids[index], `${ofChange} ${padded(index)}`) };
  });
  let found: Fields[];
  let reply: ModifyReply | undefined;
  try {
    ({ reply } = await sendStatements(lease, records, upserts, trials));
    const options = { ...freshRead(lease.session), ...EXACT_TYPES, bsonRegExp: true, batchSize: FULL_BATCH };
    const cursor = await records.find(
      { _id: { $gt: ofChange, $lt: `${ofChange}!` } },
      { ...options, sort: { _id: 1 } },
    );
    found = await cursor.toArray();
  } finally {
    // This takes along what a writer that died has left, and never the rows of a later change.
    await records.deleteMany({ _id: { $gt: ofTree, $lt: `${ofChange}!` } }, lease.writeOptions);
  }
  if (found.length !== upserts.length) throw conflict();
  if (reply?.value && '_id' in reply.value) reply.value._id = ids[0];
  if (reply) Object.assign(reply.lastErrorObject, { upserted: ids[0] });
  return { rows: found.map((row, index): Row => ({ ...row, _id: ids[index] })), reply };
}
