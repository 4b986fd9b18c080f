import { describe, expect, test } from 'vitest';
import { Category } from '../../examples/demo/model.js';
import { drag, row } from '../../scripts/browser.js';
import { START, stored } from './demo.js';
import { eventually, expectTree, names, notice, press, useWindows } from './page.js';

const open = useWindows();

describe('a window that is out of date', () => {
  test('cannot make a cycle', async () => {
    const [one, other] = [await open(), await open()];
    await drag(one, 'B', 'onto', 'C');
    await drag(other, 'C', 'onto', 'b1');
    expect(await notice(other)).toMatch(/cannot go under itself/);
    await row(other, 'C').locator('.toggle').click();
    await expectTree(other, 'A(a1(x,y),a2,a3),C(B(b1))');
  });

  test('drops beside the neighbour that it showed, or says that it is gone', async () => {
    const page = await open();
    await Category.deleteOne({ name: 'a1' });
    await drag(page, 'C', 'above', 'a3');
    await Category.deleteOne({ name: 'b1' });
    await drag(page, 'a2', 'onto', 'b1');
    expect(await notice(page)).toMatch(/deleted in another window/);
    await expectTree(page, 'A(a2,C,a3),B');
  });

  test('catches up when it gets the focus', async () => {
    const page = await open();
    await Category.deleteOne({ name: 'A' });
    await page.evaluate(() => dispatchEvent(new Event('focus')));
    await eventually(() => names(page)).toEqual(['B', 'b1', 'C']);
  });

  test('deletes no children that it has not seen', async () => {
    const page = await open();
    await row(page, 'C').click();
    await press(page, 'Delete');
    await page.getByText('0 nodes lie below.').waitFor();
    await Category.findOrCreateByPath(['C', 'new']);
    await press(page, 'Enter');
    expect(await notice(page)).toMatch(/nothing was deleted/);
    expect(await stored()).toBe(`${START}(new)`);
  });
});
