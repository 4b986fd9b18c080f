import { describe, expect, test } from 'vitest';
import { Category } from '../../examples/demo/model.js';
import { carry, drag, letGo, pickUp, row, settle } from '../../scripts/browser.js';
import { plant, START, stored } from './demo.js';
import {
  button,
  cutOff,
  eventually,
  expectTree,
  focused,
  isInSight,
  list,
  nameBox,
  names,
  notice,
  press,
  shown,
  typeName,
  useWindows,
} from './page.js';

const open = useWindows();
const openCutOff = () => open((page) => cutOff(page, 'changes'));

describe('a window that is out of date', () => {
  test('cannot make a cycle', async () => {
    const [one, other] = [await openCutOff(), await openCutOff()];
    await drag(one, 'B', 'onto', 'C');
    await drag(other, 'C', 'onto', 'b1');
    expect(await notice(other)).toMatch(/cannot go under itself/);
    await row(other, 'C').locator('.toggle').click();
    await expectTree(other, 'A(a1(x,y),a2,a3),C(B(b1))');
  });

  test('drops beside the neighbour that it showed, or says that it is gone', async () => {
    const page = await openCutOff();
    await Category.deleteOne({ name: 'a1' });
    await drag(page, 'C', 'above', 'a3');
    await Category.deleteOne({ name: 'b1' });
    await drag(page, 'a2', 'onto', 'b1');
    expect(await notice(page)).toMatch(/deleted in another window/);
    await expectTree(page, 'A(a2,C,a3),B');
  });

  test('is refused a drop beside a neighbour that has left its parent', async () => {
    const page = await openCutOff();
    await Category.updateOne({ name: 'a3' }, { parent: null });
    await drag(page, 'b1', 'above', 'a3');
    expect(await notice(page)).toMatch(/^Another window has changed that part of the tree/);
    await expectTree(page, 'A(a1(x,y),a2),B(b1),C,a3');
  });

  test('catches up when its connection is back', async () => {
    let mend;
    const page = await open(async (each) => (mend = await cutOff(each, 'changes')));
    await Category.deleteOne({ name: 'A' });
    mend();
    await eventually(() => names(page)).toEqual(['B', 'b1', 'C']);
  });

  test('deletes no children that it has not seen', async () => {
    const page = await openCutOff();
    await row(page, 'C').click();
    await press(page, 'Delete');
    await page.getByText('0 nodes lie below.').waitFor();
    await Category.findOrCreateByPath(['C', 'new']);
    await press(page, 'Enter');
    expect(await notice(page)).toMatch(/nothing was deleted/);
    expect(await stored()).toBe(`${START}(new)`);
  });
});

describe('two windows', () => {
  /** Makes a change, and waits until `page` has read a tree that `isChanged` accepts, whether or not it shows it. */
  async function changeBehind(page, change, isChanged) {
    const read = page.waitForResponse(async (each) => each.url().endsWith('/tree') && isChanged(await each.text()));
    await change();
    await read;
    await settle(page);
  }

  test("show each other's moves, new nodes, names and deletes", async () => {
    const [one, other] = [await open(), await open()];
    const expectBoth = async (expected) => {
      for (const page of [one, other]) await eventually(async () => `${await names(page)}`).toBe(expected);
      expect(await shown(other)).toEqual(await shown(one));
    };
    await drag(one, 'C', 'above', 'B');
    await expectBoth('A,a1,x,y,a2,a3,C,B,b1');
    expect(await names(other.locator('[data-lit=true]'))).toContain('C');
    await button(other, 'Add root').click();
    await typeName(other, 'D');
    await expectBoth('A,a1,x,y,a2,a3,C,B,b1,D');
    await press(one, 'Enter');
    await typeName(one, 'renamed');
    await expectBoth('A,a1,x,y,a2,a3,renamed,B,b1,D');
    await press(other, 'Delete', 'Enter');
    await expectBoth('A,a1,x,y,a2,a3,renamed,B,b1');
  });

  test('no row shifts under a pressed pointer, and the pressed row is the one that moves', async () => {
    const [one, other] = [await open(), await open()];
    const before = await shown(other);
    await row(one, 'x').click();
    const x = await pickUp(other, 'a3');
    await changeBehind(
      other,
      () => press(one, 'Delete', 'Enter'),
      (tree) => !tree.includes('"x"'),
    );
    expect(await shown(other)).toEqual(before);
    await carry(other, x, 'above', 'b1');
    await letGo(other);
    await expectTree(other, 'A(a1(y),a2),B(a3,b1),C');
  });

  test('no row shifts under an open editor', async () => {
    const [one, other] = [await open(), await open()];
    await row(other, 'b1').locator('.name').dblclick();
    await other.keyboard.type('ty');
    const before = await shown(other);
    await changeBehind(
      other,
      () => drag(one, 'C', 'above', 'A'),
      (tree) => JSON.parse(tree)[0].name === 'C',
    );
    expect([await shown(other), await nameBox(other).inputValue()]).toEqual([before, 'ty']);
    await other.keyboard.type('ped\n');
    await expectTree(other, 'C,A(a1(x,y),a2,a3),B(typed)');
  });

  test("undo their own moves, and leave the other's", async () => {
    const [one, other] = [await open(), await open()];
    await drag(one, 'a3', 'above', 'a1');
    await eventually(() => shown(other)).toEqual(await shown(one));
    await drag(other, 'C', 'onto', 'B');
    await press(one, 'Control+z', 'Control+z');
    expect(await notice(one)).toBe('This window has no move to undo.');
    await expectTree(other, 'A(a1(x,y),a2,a3),B(b1,C)');
  });

  test('an undo that the other window has overtaken is refused, and the next one works', async () => {
    const [one, other] = [await open(), await open()];
    await drag(one, 'a3', 'above', 'a1');
    await drag(one, 'C', 'onto', 'B');
    await eventually(() => shown(other)).toEqual(await shown(one));
    await drag(other, 'C', 'onto', 'a1');
    await press(one, 'Control+z');
    expect(await notice(one)).toMatch(/^Cannot undo the move of “C”/);
    await press(one, 'Control+z');
    expect(await stored()).toBe('A(a1(x,y,C),a2,a3),B(b1)');
  });
});

describe('undo and redo', () => {
  test('go back and forth by keys and by buttons, until a new move ends the redoing', async () => {
    const page = await open();
    const [first, second] = ['A(a2,a3),B(b1),C(a1(x,y))', 'B(b1),A(a2,a3),C(a1(x,y))'];
    expect(await button(page, 'Undo').isDisabled()).toBe(true);
    await drag(page, 'a1', 'onto', 'C');
    await drag(page, 'B', 'above', 'A');
    // A drop that changes nothing is no step.
    await drag(page, 'a3', 'below', 'a2');
    for (const [act, spelling] of [
      [() => page.keyboard.press('Control+z'), first],
      [() => button(page, 'Undo').click(), START],
      [() => page.keyboard.press('Control+Shift+Z'), first],
      [() => button(page, 'Redo').click(), second],
      [() => page.keyboard.press('Meta+z'), first],
    ]) {
      await act();
      await settle(page);
      expect(await stored()).toBe(spelling);
    }
    await press(page, 'Alt+ArrowDown');
    expect(await button(page, 'Redo').isDisabled()).toBe(true);
  });

  test('show the node again, though its old parent has been closed', async () => {
    await plant(`A(a1,a2),B(${list('b', 60)})`);
    const page = await open();
    await press(page, 'ArrowRight', 'ArrowRight');
    await drag(page, 'a1', 'onto', 'B');
    await press(page, 'Home', 'ArrowLeft', 'Control+z');
    expect([await focused(page), await isInSight(row(page, 'a1'))]).toEqual(['a1', true]);
  });

  test('keep a move that the server did not hear of', async () => {
    const page = await open();
    await drag(page, 'C', 'above', 'A');
    const mend = await cutOff(page, 'undo');
    await press(page, 'Control+z');
    expect(await notice(page)).toMatch(/does not answer/);
    mend();
    await press(page, 'Control+z');
    expect(await stored()).toBe(START);
  });
});
