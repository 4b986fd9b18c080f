import fc from 'fast-check';
import Fraction from 'fraction.js';
import { describe, expect, test } from 'vitest';
import { assignPositions } from '../../src/engine/plan/positions.js';
import { ancestorKeyChain, ancestorTreeKeys, positionFromNvDv } from '../../src/index.js';
import { keysAt, nearestDouble, parseKey } from '../../src/keys/keys.js';
import { isSortKey, lastPosition, parentSortKey, positionsOf, sortKeyAt } from '../../src/keys/sort-key.js';
import { asDouble, keyOfPlace } from '../support/checker.js';

const position = fc.oneof(fc.bigInt(1n, 3n), fc.bigInt(1n, 1200n), fc.bigInt(1n, 10n ** 25n));
const place = fc.array(position, { minLength: 1, maxLength: 60 });
const holds = (...property) => fc.assert(fc.property(...property), { seed: 1, numRuns: 400 });

describe('keys', () => {
  test.each([
    ['1', '1/1 2/1'],
    ['2', '2/1 3/1'],
    ['1.3', '7/4 9/5'],
    ['2.1', '5/2 8/3'],
    ['2.4', '14/5 17/6'],
    ['2.4.1', '31/11 48/17'],
    ['2.4.3', '65/23 82/29'],
    ['2.4.1.1', '79/28 127/45'],
  ])('%s has the keys %s', (outline, expected) => {
    const { nv, dv, snv, sdv } = keysAt(outline.split('.').map(BigInt));
    expect(`${nv}/${dv} ${snv}/${sdv}`).toBe(expected);
  });

  test('a key is the continued fraction of its place, and gives the place back', () => {
    holds(place, (positions) => {
      const { nv, dv } = keysAt(positions);
      expect([nv, dv]).toEqual(keyOfPlace(positions));
      expect(parseKey(`${nv}`, dv)).toEqual(positions);
      expect(parseKey(new Fraction(nv, dv))).toEqual(positions);
    });
  });

  test('ancestors and positions come from the key alone', () => {
    expect(positionFromNvDv(65, 23)).toBe(3);
    expect(positionFromNvDv(10n ** 20n, 1)).toBe('100000000000000000000');
    expect(ancestorTreeKeys(65, 23)).toEqual({ nv: 14, dv: 5, snv: 17, sdv: 6 });
    expect(ancestorTreeKeys(2, 1)).toEqual({ nv: 0, dv: 1, snv: 1, sdv: 0 });
    expect(ancestorKeyChain(79, 28).map(({ nv, dv }) => `${nv}/${dv}`)).toEqual(['2/1', '14/5', '31/11']);
    expect(ancestorKeyChain(2, 1)).toEqual([]);
  });

  test.each([
    [4, 3],
    [6, 4],
    [0, 1],
    [1, 0],
    [-1, 1],
    [1.5, 1],
    [Number.NaN, 1],
    [2 ** 53, 1],
    ['3 ', 2],
    [1, 2],
    [3],
    [null, 1],
    [{}, 1],
  ])('%s/%s is no key', (...terms) => {
    expect(() => parseKey(...terms)).toThrow(expect.objectContaining({ code: 'TREE_INVALID_KEY' }));
  });

  test('a term may have 20,000 digits and no more', () => {
    expect(parseKey('9'.repeat(20_000), 1)).toHaveLength(1);
    expect(() => parseKey('9'.repeat(20_001), 1)).toThrow(expect.objectContaining({ code: 'TREE_LIMIT' }));
  });

  test('nvDivDv is correctly rounded at any size', () => {
    holds(place, (positions) => {
      const { nv, dv } = keysAt(positions);
      expect(nearestDouble(nv, dv)).toBe(asDouble(nv, dv));
    });
    const huge = 10n ** 5000n;
    expect(nearestDouble((2n ** 53n + 1n) * huge, huge)).toBe(2 ** 53);
    expect(nearestDouble((2n ** 53n + 1n) * huge + 1n, huge)).toBe(2 ** 53 + 2);
    expect(nearestDouble(10n ** 300n, 1n)).toBe(1e300);
  });
});

describe('sort keys', () => {
  test('their byte order is the exact order of the keys', () => {
    holds(fc.array(position, { maxLength: 20 }), place, place, (shared, ...tails) => {
      const [a, b] = tails.map((tail) => [...shared, ...tail]);
      const order = new Fraction(...keyOfPlace(a)).compare(new Fraction(...keyOfPlace(b)));
      expect(Buffer.compare(Buffer.from(sortKeyAt(a)), Buffer.from(sortKeyAt(b)))).toBe(order);
    });
  });

  test('they give back the place, the parent and the position', () => {
    holds(place, (positions) => {
      const sortKey = sortKeyAt(positions);
      expect(isSortKey(sortKey)).toBe(true);
      expect(positionsOf(sortKey)).toEqual(positions);
      expect(parentSortKey(sortKey)).toBe(sortKeyAt(positions.slice(0, -1)));
      expect(lastPosition(sortKey)).toBe(positions.at(-1));
    });
  });

  test('their spelling is the stored format', () => {
    expect(sortKeyAt([2n, 14n, 1000n, 10n ** 10n])).toBe('b2c14f1000vb10000000000');
  });
});

test('reordering gives rising positions, and keeps as many as any choice could', () => {
  const children = fc
    .uniqueArray(fc.bigInt(1n, 14n), { maxLength: 7 })
    .chain((taken) => fc.shuffledSubarray([...taken, undefined], { minLength: taken.length }));
  holds(children, (current) => {
    const most = (index, previous) => {
      if (index === current.length) return 0;
      const ifKept = current[index] > previous ? 1 + most(index + 1, current[index]) : 0;
      return Math.max(ifKept, most(index + 1, previous + 1n));
    };
    const assigned = assignPositions(current);
    expect(assigned.every((value, index) => value > (assigned[index - 1] ?? 0n))).toBe(true);
    expect(assigned.filter((value, index) => value === current[index])).toHaveLength(most(0, 0n));
  });
});
