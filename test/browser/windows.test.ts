import { describe, expect, test } from 'vitest';
import { Category } from '../../examples/demo/model.js';
import { boxOf, carry, drag, letGo, pickUp, row, settle } from '../../scripts/browser.js';
import { plant, START, stored, storedRoots } from './demo.js';
import {
  button,
  cutOff,
  cutOffLive,
  eventually,
  expectTree,
  focused,
  holdUp,
  isInSight,
  list,
  nameBox,
  names,
  notice,
  plantSample,
  press,
  selected,
  shown,
  typeName,
  useWindows,
} from './page.js';

const open = useWindows();
const warning = (page) => page.getByRole('alert');
const openCutOff = () => open(cutOffLive);

/** Opens a window, and waits until its live connection has spoken. */
async function openLive() {
  let isLive;
  const page = await open((each) => {
    isLive = each.waitForEvent('websocket').then((socket) => socket.waitForEvent('framereceived'));
  });
  await isLive;
  return page;
}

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
    expect(await notice(page)).toMatch(/deleted or restored in another window/);
    await expectTree(page, 'A(a2,C,a3),B');
  });

  test('is refused a drop beside a neighbour that has left its parent', async () => {
    const page = await openCutOff();
    await Category.updateOne({ name: 'a3' }, { parent: null });
    await drag(page, 'b1', 'above', 'a3');
    expect(await notice(page)).toMatch(/^Another window has changed that part of the tree/);
    await expectTree(page, 'A(a1(x,y),a2),B(b1),C,a3');
  });

  test('shows a warning, and catches up when its connection is back', async () => {
    let mend;
    const page = await open(async (each) => (mend = await cutOffLive(each)));
    await warning(page).waitFor();
    await Category.deleteOne({ name: 'A' });
    mend();
    await eventually(() => names(page)).toEqual(['B', 'b1', 'C']);
    await warning(page).waitFor({ state: 'hidden' });
  });

  test('says so when its connection falls silent, and at once when it closes', async () => {
    const sockets = [];
    const prepare = async (each) => {
      await each.clock.install({ time: 0 });
      await each.routeWebSocket('**/api/live', (socket) => sockets.push(socket));
    };
    const page = await open(prepare, { hasOwnClock: true });
    // From here on, the page's time passes only when the test says so.
    await page.clock.pauseAt(10 ** 7);
    await warning(page).waitFor();
    for (const cut of [() => page.clock.fastForward(11_000), () => sockets.at(-1).close()]) {
      await eventually(async () => {
        await page.clock.fastForward(1000);
        sockets.at(-1)?.send('{"seq":0,"moves":null}');
        return warning(page).isVisible();
      }).toBe(false);
      await cut();
      await eventually(() => warning(page).textContent()).toMatch(/^Not connected/);
    }
  });

  test('deletes no children that it has not seen', async () => {
    const page = await openCutOff();
    await row(page, 'C').click();
    await Promise.all([page.waitForResponse('**/api/count'), press(page, 'Delete')]);
    await Category.findOrCreateByPath(['C', 'new']);
    await press(page, 'Enter');
    expect(await notice(page)).toMatch(/nothing was deleted/);
    expect(await stored()).toBe(`${START}(new)`);
  });
});

describe('two windows', () => {
  test("show each other's moves, new nodes, names and deletes", async () => {
    const [one, other] = [await open(), await open()];
    const expectBoth = async (expected) => {
      for (const page of [one, other]) await eventually(async () => `${await names(page)}`).toBe(expected);
      // A window draws a move before it has the new keys.
      for (const page of [one, other]) await settle(page);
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
    await press(one, 'Delete', 'Enter');
    // The window has heard of the change, and waits with it.
    await other.locator('.tree[aria-busy=true]').waitFor();
    expect(await shown(other)).toEqual(before);
    await carry(other, x, 'above', 'b1');
    await letGo(other);
    await expectTree(other, 'A(a1(y),a2),B(a3,b1),C');
  });

  test('a name that is being typed goes to its node, wherever that has been moved', async () => {
    const [one, other] = [await open(), await open()];
    await row(other, 'b1').locator('.name').dblclick();
    await other.keyboard.type('ty');
    await drag(one, 'b1', 'above', 'A');
    await eventually(() => shown(other)).toEqual(await shown(one));
    expect(await nameBox(other).inputValue()).toBe('ty');
    await other.keyboard.type('ped\n');
    await expectTree(other, 'typed,A(a1(x,y),a2,a3),B,C');
  });

  test('a move is drawn from its entry, before the new keys have been read', async () => {
    const page = await openLive();
    const release = await holdUp(page, 'tree');
    await Category.updateOne({ name: 'a1' }, { parent: null });
    await eventually(async () => `${await names(page)}`).toBe('A,a2,a3,B,b1,C,a1,x,y');
    release();
    await expectTree(page, 'A(a2,a3),B(b1),C,a1(x,y)');
  });

  test.each([
    ["another window's change", () => Category.deleteOne({ name: 'C' }), 'A,a1,a2,a3,B,b1'],
    ['its own move', (page) => button(page, 'Move down').click(), 'A,a1,a2,a3,B,b1,C'],
  ])('a branch that is closed while the page reads %s stays closed', async (_, change, expected) => {
    const page = await openLive();
    await row(page, 'x').click();
    const release = await holdUp(page, 'tree');
    await Promise.all([page.waitForRequest('**/api/tree'), change(page)]);
    await row(page, 'a1').locator('.toggle').click();
    release();
    await settle(page);
    expect([`${await names(page)}`, await focused(page)]).toEqual([expected, 'a1']);
  });

  test('the selection follows a node that the other window moves, and is empty once that deletes it', async () => {
    await plantSample();
    const [one, other] = [await open(), await open()];
    await row(one, 'Folk').click();
    await drag(other, 'Folk', 'onto', 'Games');
    await eventually(() => shown(one)).toEqual(await shown(other));
    expect([await selected(one), await focused(one)]).toEqual([['Folk'], 'Folk']);
    await press(other, 'Delete', 'Enter');
    await button(one, 'Restore Folk').waitFor();
    expect([await selected(one), await button(one, 'Delete').isDisabled()]).toEqual([[], true]);
  });

  test('the view stays where it is when rows above it come and go, or its first row leaves', async () => {
    await plant(`A(a1,a2,a3),${list('n', 45)}`);
    const page = await open();
    await page.getByRole('tree').evaluate((tree) => tree.scrollTo(0, 14 * 32 + 10));
    await row(page, 'n30').waitFor();
    const { y } = await boxOf(row(page, 'n20'));
    for (const change of [
      () => Category.deleteOne({ name: 'A' }),
      async () => (await Category.findOne({ name: 'n44' })).moveTo({ index: 0 }),
      async () => (await Category.findOne({ name: 'n10' })).moveTo({ index: 40 }),
    ]) {
      const read = page.waitForResponse('**/api/tree');
      await change();
      await read;
      await settle(page);
      expect((await boxOf(row(page, 'n20'))).y).toBe(y);
    }
  });

  test('seven windows all save, and all hear of it', async () => {
    const pages = await Promise.all(list('', 7).map(() => open()));
    await press(pages.at(-1), 'Alt+ArrowDown');
    expect(await stored()).toBe('B(b1),A(a1(x,y),a2,a3),C');
    for (const page of pages) await eventually(async () => (await names(page))[0]).toBe('B');
  });

  test("an undo does not wipe the other's later move among the same siblings", async () => {
    await plantSample();
    const [one, other] = [await open(), await open()];
    await drag(one, 'Games', 'above', 'Books');
    await eventually(() => shown(other)).toEqual(await shown(one));
    await drag(other, 'Games', 'above', 'Maps');
    await press(one, 'Control+z');
    expect(await notice(one)).toMatch(/^Cannot undo.*Games.*Another window has changed/);
    expect((await storedRoots()).map(({ name }) => name)).toEqual(['Books', 'Music', 'Games', 'Maps']);
  });

  test("an undo does not wipe the other's later name, or a child that it has added", async () => {
    const page = await open();
    await press(page, 'Enter');
    await typeName(page, 'mine');
    await press(page, '+');
    await typeName(page, 'new');
    await Category.findOrCreateByPath(['mine', 'new', 'child']);
    await Category.updateOne({ name: 'mine' }, { name: 'theirs' });
    await row(page, 'theirs').waitFor();
    await settle(page);
    for (const step of ['Added', 'Renamed']) {
      await press(page, 'Control+z');
      expect(await notice(page)).toContain(`Cannot undo: ${step}`);
    }
    expect(await stored()).toBe('theirs(a1(x,y),a2,a3,new(child)),B(b1),C');
  });

  test("undo their own moves, and leave the other's", async () => {
    const [one, other] = [await open(), await open()];
    await drag(one, 'a3', 'above', 'a1');
    await eventually(() => shown(other)).toEqual(await shown(one));
    await drag(other, 'C', 'onto', 'B');
    await press(one, 'Control+z', 'Control+z');
    expect(await notice(one)).toBe('This window has nothing to undo.');
    await expectTree(other, 'A(a1(x,y),a2,a3),B(b1,C)');
  });

  test('an undo that the other window has overtaken is refused, and the next one works', async () => {
    const [one, other] = [await open(), await open()];
    await drag(one, 'a3', 'above', 'a1');
    await drag(one, 'C', 'onto', 'B');
    await eventually(() => shown(other)).toEqual(await shown(one));
    await drag(other, 'C', 'onto', 'a1');
    await press(one, 'Control+z');
    expect(await notice(one)).toMatch(/^Cannot undo: Moved “C”/);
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

  test('take back an add, a rename, a delete and a restore, and make them again', async () => {
    const page = await open();
    const spellings = [];
    const make = async (...acts) => {
      spellings.push(await stored());
      for (const act of acts) await act();
      await settle(page);
    };
    await make(
      () => press(page, '+'),
      () => typeName(page, 'new'),
    );
    await make(
      () => press(page, 'Enter'),
      () => typeName(page, 'named'),
    );
    await make(() => press(page, 'Home', 'Delete', 'Enter'));
    await make(() => button(page, 'Restore A').click());
    const last = await stored();
    expect(new Set([...spellings, last]).size).toBe(5);
    for (const [key, expected] of [
      ['Control+z', spellings.toReversed()],
      ['Control+y', [...spellings.slice(1), last]],
    ]) {
      for (const spelling of expected) {
        await press(page, key);
        expect(await stored(), await notice(page)).toBe(spelling);
      }
    }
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
