/**
 * A relocation as one update pipeline, so that a subtree moves without leaving the server.
 *
 * With a node's keys as the matrix M = [[nv, snv], [dv, sdv]], moving a subtree from A to B maps each M to B·A⁻¹·M.
 * The same product moves A's later siblings to B's.
 */
import type { mongo } from 'mongoose';
import { childKeys, type Keys, keysAt, MAX_SAFE_TERM } from '../../keys/keys.js';
import { LENGTH_LETTERS, lastPosition, positionsOf } from '../../keys/sort-key.js';
import type { Relocate } from '../plan/steps.js';
import type { Layout } from '../store/layout.js';
import { CHILD_COUNT, DEPTH, idAt, PATH, SORT_KEY } from '../store/place.js';
import { type Fields, sameValue } from '../store/values.js';

const ONE_LETTER_POSITIONS = 10n ** BigInt(LENGTH_LETTERS.length);
const ALL_THE_REST = 2 ** 31 - 1;

type Matrix = readonly [bigint, bigint, bigint, bigint];

function ends({ span, to, start }: Relocate) {
  const [first, last] = [lastPosition(span.from), lastPosition(span.until) - 1n];
  const offset = lastPosition(start) - first;
  const [oldParent, newParent] = [keysAt(positionsOf(span.parent.sortKey)), keysAt(positionsOf(to.sortKey))];
  const at = (position: bigint) => ({ a: childKeys(oldParent, position), b: childKeys(newParent, position + offset) });
  return {
    first: at(first),
    last: at(last),
    offset,
    isOneNode: first === last,
    highest: last + (offset > 0n ? offset : 0n),
  };
}

/**
 * The largest `snv` that the server may rekey for this step. Up to it, old and new terms are safe integers, so every
 * product is below 2^106 and fits the 34 digits of a decimal. `snv` is a node's largest term, and a descendant's terms
 * are positive mixes of its ancestor's, so they grow no more than the ancestor's do.
 */
export function serverLimit(step: Relocate): bigint {
  const { first, last, isOneNode, highest } = ends(step);
  if (!isOneNode && highest >= ONE_LETTER_POSITIONS) return 0n;
  const growths = [first, last].flatMap(({ a, b }) => [b.nv / a.nv, b.snv / a.snv]);
  return MAX_SAFE_TERM / (growths.reduce((a, b) => (a > b ? a : b)) + 1n);
}

const matrixOf = ({ nv, dv, snv, sdv }: Keys): Matrix => [nv, snv, dv, sdv];
/** The determinant of a node's matrix is −1. */
const inverseOf = ({ nv, dv, snv, sdv }: Keys): Matrix => [-sdv, snv, dv, -nv];

function multiply([a, b, c, d]: Matrix, [e, f, g, h]: Matrix): Matrix {
  return [a * e + b * g, a * f + b * h, c * e + d * g, c * f + d * h];
}

/** Expressions for `matrix` times the matrix whose entries are the given expressions. */
function timesExpression(matrix: Matrix, [e, f, g, h]: unknown[], literal: (value: bigint) => unknown): Fields[] {
  const [a, b, c, d] = matrix.map(literal);
  const dot = (p: unknown, q: unknown, r: unknown, s: unknown) => ({
    $add: [{ $multiply: [p, q] }, { $multiply: [r, s] }],
  });
  return [dot(a, e, b, g), dot(a, f, b, h), dot(c, e, d, g), dot(c, f, d, h)];
}

/** Expressions for the new nv, snv, dv and sdv, as doubles. */
function newTerms(driver: typeof mongo, { a, b }: { a: Keys; b: Keys }): Fields[] {
  const stored = ['nv', 'snv', 'dv', 'sdv'].map((term) => `$treeInfo.${term}`);
  const product = multiply(matrixOf(b), inverseOf(a));
  const inDoubles = timesExpression(product, stored, (value) => new driver.Double(Number(value)));
  const decimal = (value: bigint) => driver.Decimal128.fromString(value.toString());
  // By way of a long, because a double becomes a decimal with only 15 digits.
  const longs = stored.map((term) => ({ $toLong: term }));
  const inDecimals = timesExpression(matrixOf(b), timesExpression(inverseOf(a), longs, decimal), decimal);
  // Doubles are much quicker, and exact for a node so small that no product can pass 2^53.
  const weight = product.reduce((sum, entry) => sum + (entry < 0n ? -entry : entry), 0n);
  const isSmall = { $lte: ['$treeInfo.snv', Number(MAX_SAFE_TERM / weight)] };
  return inDoubles.map((quick, index) => ({ $cond: [isSmall, quick, { $toDouble: { $toLong: inDecimals[index] } }] }));
}

function newSortKey(driver: typeof mongo, step: Relocate, offset: bigint, isOneNode: boolean): Fields {
  const from = (start: unknown, length: unknown = ALL_THE_REST) => ({ $substrBytes: [`$${SORT_KEY}`, start, length] });
  if (isOneNode) return { $concat: [step.start, from(step.span.from.length)] };
  const letterAt = step.span.parent.sortKey.length;
  const oldLength = { $add: [{ $indexOfBytes: [LENGTH_LETTERS, from(letterAt, 1)] }, 1] };
  const digits = { $toString: { $add: [{ $toLong: from(letterAt + 1, oldLength) }, driver.Long.fromBigInt(offset)] } };
  const letter = { $substrBytes: [LENGTH_LETTERS, { $subtract: [{ $strLenBytes: '$$digits' }, 1] }, 1] };
  const rest = from({ $add: [letterAt + 1, oldLength] });
  return { $let: { vars: { digits }, in: { $concat: [step.to.sortKey, letter, '$$digits', rest] } } };
}

/** For the step's nodes with `snv` up to `serverLimit`, which must admit its first node. */
export function matrixMove(driver: typeof mongo, layout: Layout, step: Relocate, stamp: number): Fields[] {
  const { span, to } = step;
  const { first, offset, isOneNode } = ends(step);
  const [nv, snv, dv, sdv] = newTerms(driver, first);
  const oldDepth = span.parent.ids.length;
  const treeInfo = {
    path: { $concatArrays: [{ $literal: to.ids }, { $slice: [`$${PATH}`, oldDepth, ALL_THE_REST] }] },
    depth: { $add: [`$${DEPTH}`, to.ids.length - oldDepth] },
    nv: '$$nv',
    dv: '$$dv',
    snv,
    sdv,
    nvDivDv: { $divide: ['$$nv', '$$dv'] },
    sortKey: newSortKey(driver, step, offset, isOneNode),
    childCount: `$${CHILD_COUNT}`,
    stamp,
  };
  const fields: Fields = { treeInfo: { $let: { vars: { nv, dv }, in: treeInfo } } };
  if (!sameValue(idAt(span.parent), idAt(to))) {
    const isTop = { $eq: [`$${DEPTH}`, oldDepth] };
    fields[layout.parentField] = { $cond: [isTop, { $literal: idAt(to) }, `$${layout.parentField}`] };
  }
  if (span.parent.tree.key !== to.tree.key) {
    for (const [field, value] of Object.entries(layout.scopeOf(to.tree))) fields[field] = { $literal: value };
  }
  return [{ $set: fields }];
}
