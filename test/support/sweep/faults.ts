/**
 * What can happen to one command. Each fault gets the command at the proxy, and resolves once the rival may start. It
 * returns what is to happen after the rival has finished.
 */
import { setTimeout as sleep } from 'node:timers/promises';

const UNHEARD_OF = { code: 98765, errmsg: 'an error that a later server has' };
const WRITES = ['insert', 'update', 'delete', 'findAndModify'];

const isMerge = ({ body }) => body.pipeline?.at(-1)?.$merge !== undefined;
export const isInsert = (command) => command.name === 'insert' || isMerge(command);
export const isWrite = (command) => WRITES.includes(command.name) || isMerge(command);

/** The command that does only the start of this one's work, if it has parts. */
function startOf({ body }) {
  if (body.deletes) return { ...body, deletes: [{ ...body.deletes[0], limit: 1 }] };
  if (body.updates) return { ...body, updates: [{ ...body.updates[0], multi: false }] };
  return body.documents && { ...body, documents: body.documents.slice(0, 1) };
}

/** As a router reports it, which makes any error of a shard look like that of a statement. */
const errorReply = (command) =>
  startOf(command)
    ? { ok: 1, n: 0, nModified: 0, writeErrors: [{ index: 0, ...UNHEARD_OF }] }
    : { ok: 0, ...UNHEARD_OF };

/** Runs a command, and stops it on the server: a query at one of its yields, and an insert ahead of storing its rows. */
export async function pause(admin, namespace, command, yields = 0) {
  const failPoint = isInsert(command) ? 'hangDuringBatchInsert' : 'setYieldAllLocksHang';
  const data = isInsert(command) ? { nss: namespace, shouldCheckForInterrupt: true } : { namespace };
  const yieldAfter = (iterations) =>
    admin.command({
      setParameter: 1,
      internalQueryExecYieldIterations: iterations,
      internalQueryExecYieldPeriodMS: 1e6,
    });
  const mode = yields > 0 && !isInsert(command) ? { skip: yields } : 'alwaysOn';
  const { count } = await admin.command({ configureFailPoint: failPoint, mode, data });
  let switchedOff;
  const switchOff = () => (switchedOff ??= admin.command({ configureFailPoint: failPoint, mode: 'off' }));
  await yieldAfter(1);
  const reply = command.run().finally(switchOff);
  const isEntered = () =>
    admin.command({ waitForFailPoint: failPoint, timesEntered: count + 1, maxTimeMS: 1 }).then(Boolean, () => false);
  while (!switchedOff && !(await isEntered())) await sleep(1);
  await yieldAfter(1e6);
  // A rival's insert stops at the same point if the first has not been ended, and the two then go on together.
  const timer = isInsert(command) && setTimeout(switchOff, 3000);
  return async () => {
    clearTimeout(timer);
    await switchOff();
    return reply;
  };
}

const paused =
  (yields) =>
  async (command, { proxy, admin, namespace }) => {
    const thaw = proxy.freeze();
    const goOn = await pause(admin, namespace, command, yields);
    return () => goOn().then(command.answer).then(thaw);
  };

export const FAULTS = {
  async 'the reply is lost'(command, { answered }) {
    await command.run();
    command.hangUp();
    await answered();
  },
  async 'the reply is lost, and the writer stalls'(command, { proxy }) {
    const thaw = proxy.freeze();
    await command.run();
    command.hangUp();
    return thaw;
  },
  async 'the connection breaks, and the command arrives late'(command, { answered }) {
    command.hangUp();
    await answered();
    return () => command.run();
  },
  async 'the writer stalls before the command'(command, { proxy }) {
    const thaw = proxy.freeze();
    return () => command.pass().then(thaw);
  },
  async 'the writer stalls before the reply'(command, { proxy }) {
    const thaw = proxy.freeze();
    const reply = await command.run();
    return () => thaw(command.answer(reply));
  },
  'the command pauses as it starts': paused(0),
  'the command pauses half way': paused(2),
  async 'an unknown error comes before the work'(command, { answered }) {
    command.answer({ ok: 0, ...UNHEARD_OF });
    await answered();
  },
  async 'an unknown error comes after part of the work, and keeps coming'(command, { proxy, answered }) {
    const { name, body } = command;
    const isAlike = (next) => isWrite(next) && next.name === name && next.body[name] === body[name];
    proxy.onCommand = (next) => (isAlike(next) ? next.answer(errorReply(next)) : next.pass());
    await command.run(startOf(command));
    command.answer(errorReply(command));
    await answered();
    proxy.passAll();
  },
};
