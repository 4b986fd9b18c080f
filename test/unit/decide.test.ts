import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { decide } from '../../src/engine/changes/decide.js';
import { Failure, failureOf, transactionFailure } from '../../src/engine/lock/failure.js';

/** Spells a decision as its first step, and then what changes in the strategy or the code that the change fails with. */
function decision(kind, lock, { count = 1, written, ...more } = {}) {
  const strategy = { size: 1000, lock, trustsCache: true };
  const situation = { taken: 1, counts: { [kind]: count }, sinceFirstMs: 0, mayLease: true, isHot: false, ...more };
  const { first, next } = decide(new Failure(kind, { code: 'as it is' }, { written }), strategy, situation);
  const changed = Object.entries(next).filter(([name, value]) => strategy[name] !== value);
  const then = next instanceof Failure ? `fail ${next.cause.code}` : changed.flat().join(' ') || 'again';
  return first ? `${first}, ${then}` : then;
}

const always = { mayLease: false };
const CASES = [
  ['locked', 'transaction', {}, 'wait, again'],
  ['locked', 'joined', {}, 'wait, fail as it is'],
  ['leased', 'transaction', {}, 'wait, again'],
  ['unfinished', 'transaction', always, 'recover, again'],
  ['unfinished', 'joined', {}, 'recover, fail as it is'],
  ['conflict', 'transaction', { count: 2 }, 'again'],
  ['conflict', 'transaction', { count: 3 }, 'lock lease'],
  ['conflict', 'transaction', { isHot: true }, 'lock lease'],
  ['conflict', 'transaction', always, 'startsAtNodes true'],
  ['conflict', 'transaction', { ...always, count: 3 }, 'wait, startsAtNodes true'],
  ['conflict', 'lease', {}, 'wait, again'],
  ['conflict', 'joined', {}, 'wait, fail as it is'],
  ['conflict', 'borrowed', {}, 'fail as it is'],
  ['transient', 'transaction', { sinceFirstMs: 59_000 }, 'pause, again'],
  ['transient', 'transaction', { sinceFirstMs: 61_000 }, 'fail as it is'],
  ['unanswered', 'lease', { count: 2 }, 'pause, again'],
  ['unanswered', 'lease', { count: 3 }, 'fail as it is'],
  ['stale cache', 'transaction', {}, 'trustsCache false'],
  ['doubtful batch', 'joined', { taken: 7 }, 'size 4'],
  ['too large', 'transaction', { taken: 2 }, 'size 1'],
  ['too large', 'transaction', {}, 'lock lease'],
  ['too large', 'transaction', always, 'fail TREE_LIMIT'],
  ['too large', 'joined', {}, 'fail TREE_LIMIT'],
  ['too slow', 'transaction', { taken: 8 }, 'lock lease'],
  ['too slow', 'transaction', { ...always, taken: 8 }, 'size 4'],
  ['too slow', 'transaction', always, 'fail TREE_LIMIT'],
  ['no transaction', 'transaction', {}, 'lock lease'],
  ['no transaction', 'transaction', always, 'recover, again'],
  ['no transaction', 'transaction', { ...always, count: 2 }, 'fail TREE_UNSUPPORTED_WRITE'],
  ['no transaction', 'joined', {}, 'fail TREE_UNSUPPORTED_WRITE'],
  ['refused', 'lease', { taken: 10 }, 'size 5'],
  ['refused', 'joined', { taken: 10 }, 'fail as it is'],
  ['refused', 'transaction', {}, 'fail as it is'],
  ['rejected', 'transaction', { taken: 10 }, 'size 5'],
  ['other trees', 'lease', {}, 'fail as it is'],
  ['time up', 'lease', { taken: 10 }, 'fail as it is'],
  ['other', 'transaction', { taken: 10 }, 'fail as it is'],
];
const KINDS = [...new Set(CASES.map(([kind]) => kind))];

test.each(CASES)('%s, under the lock "%s" and with %j, leads to: %s', (kind, lock, situation, expected) => {
  expect(decision(kind, lock, situation)).toBe(expected);
});

test.each(KINDS)('%s is never tried again if anything may have been written', (kind) => {
  for (const lock of ['transaction', 'joined', 'lease', 'borrowed'])
    expect(decision(kind, lock, { taken: 10, written: 'maybe' })).toBe('fail as it is');
});

test("the manual's table has the kinds that the loop decides on, in their order", () => {
  const inCode = [...readFileSync('src/engine/changes/decide.ts', 'utf8').matchAll(/case '(.+)':/g)].map(
    ([, kind]) => kind,
  );
  const [, table] = readFileSync('docs/architecture.md', 'utf8').match(/\| ?Failure ?\|(.*?)\n\n/s);
  expect([...table.matchAll(/^\| ?`(.+?)` ?\|/gm)].map(([, kind]) => kind)).toEqual(inCode);
  expect(KINDS).toEqual(inCode);
});

test.each([
  [{ code: 11000 }, 'refused'],
  [{ code: 98765, index: 0 }, 'refused'],
  [{ code: 98765 }, 'rejected'],
  [{ code: 11000, errorLabels: ['RetryableWriteError'] }, 'other'],
  [{ code: 365, index: 0 }, 'other'],
  [new TypeError('a fault'), 'other'],
])('the error %j is of the kind %s', (error, kind) => {
  expect(failureOf(error)).toMatchObject({ kind, cause: error, written: 'no' });
});

const transient = { errorLabels: ['TransientTransactionError'] };

test.each([
  [{ code: 112 }, { isClaiming: true }, 'locked'],
  [{ code: 112 }, {}, 'conflict'],
  [{ code: 251, ...transient }, {}, 'conflict'],
  [{ code: 251, ...transient }, { ageMs: 1500 }, 'too slow'],
  [{ code: 91, ...transient }, {}, 'transient'],
  [{ code: 91, ...transient }, { isOwn: false }, 'other'],
  [{ code: 263 }, { isOwn: false }, 'no transaction'],
])('in a transaction, the error %j with %j is of the kind %s', (error, facts, kind) => {
  expect(transactionFailure(error, { isOwn: true, isClaiming: false, ageMs: 0, ...facts }).kind).toBe(kind);
});
