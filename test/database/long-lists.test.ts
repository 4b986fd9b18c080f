/** Lists of ids that are too long for the 16 MB of one command. */
import { beforeAll, describe, expect, test } from 'vitest';
import { codeOf, hasTransactions, isStress, mongoose, times, useDatabase } from '../support/harness.js';

const db = useDatabase();
const [COUNT, LENGTH] = isStress ? [35_000, 500] : [1200, 15_000];
const ids = times(COUNT, (i) => `${i}`.padStart(LENGTH, '0'));

// What is tested lies below Mongoose, so two pairs are enough.
describe.runIf(hasTransactions === (process.env.TREE_MONGOOSE === 'mongoose'))(
  `with ${COUNT} ids of ${LENGTH} characters`,
  () => {
    let Node;

    beforeAll(async () => {
      Node = await db.model({}, { _id: String, rank: Number });
      const children = ids.map((_id, rank) => ({ _id, name: 'hit', rank }));
      await Node.importTree({ _id: 'top', children: [{ _id: 'miss', rank: COUNT }, ...children] });
    });

    test.each([
      [{}, times(COUNT, (i) => i)],
      [{ order: '-rank' }, times(COUNT, (i) => COUNT - 1 - i)],
      [{ levels: [{}, { skip: 1 }] }, times(COUNT - 1, (i) => i + 1)],
    ])('getTree finds them all by match, with %j', async (options, ranks) => {
      const [top] = await Node.getTree({ match: { name: 'hit' }, lean: true, ...options });
      expect(top.children.map(({ rank }) => rank)).toEqual(ranks);
    });

    test('getSubtreeTotals counts each document that points at them once', async () => {
      const Item = await db.compile(new mongoose.Schema({ at: [String], price: Number }));
      await Item.insertMany([[ids[0]], [ids[0], ids.at(-1)], [ids.at(-1)], ['other']].map((at) => ({ at, price: 2 })));
      const from = { from: Item, via: 'at', sum: 'price' };
      expect(await Node.getSubtreeTotals(['top'], from)).toEqual([{ _id: 'top', count: 3, sum: 6 }]);
      const counts = async (options) =>
        (await Node.getSubtreeTotals(['top', ...ids], options)).map(({ count }) => count);
      expect(await counts(from)).toEqual([3, 2, ...times(COUNT - 2, () => 0), 2]);
      expect(await counts()).toEqual([COUNT + 2, ...times(COUNT, () => 1)]);
    });

    test('getCommonAncestor takes them all, and getDescendantsOf, which is one query, says that it cannot', async () => {
      expect((await Node.getCommonAncestor(ids))._id).toBe('top');
      expect(await codeOf(() => Node.getDescendantsOf(ids))).toBe('TREE_LIMIT');
    });
  },
);
