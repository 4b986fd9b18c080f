import { expect, test } from 'vitest';
import { Category } from '../../examples/demo/model.js';
import { boxOf, row, settle } from '../../scripts/browser.js';
import { plant, START, stored } from './demo.js';
import { button, eventually, list, nameBox, names, PHONE, plantSample, press, selected, useWindows } from './page.js';

const open = useWindows(PHONE);

const middleOf = async (locator) => {
  const { x, y, width, height } = await boxOf(locator);
  return { x: x + width / 2, y: y + height / 2 };
};

/** Taps where the element is drawn, whatever lies over it. */
async function tapAt(page, locator) {
  const { x, y } = await middleOf(locator);
  await page.touchscreen.tap(x, y);
}

/** Draws a finger up or down from the element. It rests before it lifts, so that nothing scrolls on. */
async function swipe(page, locator, distance) {
  const { x, y } = await middleOf(locator);
  const session = await page.context().newCDPSession(page);
  // Chromium scrolls to where the finger was at the time of the frame, so it loses moves that are stamped later.
  const start = Date.now() / 1000 - 0.25;
  const touch = (type, seconds, touchPoints) =>
    session.send('Input.dispatchTouchEvent', { type, touchPoints, timestamp: start + seconds });
  // The events are sent together, as a delay after the first would make a long press of it.
  await Promise.all([
    touch('touchStart', 0, [{ x, y }]),
    ...[0.25, 0.5, 0.75, 1].map((share) => touch('touchMove', share / 20, [{ x, y: y + distance * share }])),
    touch('touchEnd', 0.2, []),
  ]);
}

async function save(page) {
  await button(page, 'Save').tap();
  await page.getByRole('dialog').waitFor({ state: 'detached' });
}

test('a tap on an arrow during a rename loses no name, and the page goes on showing changes', async () => {
  await plantSample();
  const page = await open();
  await row(page, 'Crime').tap();
  await button(page, 'Rename').tap();
  await nameBox(page).fill('Thrillers');
  await tapAt(page, row(page, 'Fiction').locator('.toggle'));
  expect(await nameBox(page).inputValue()).toBe('Thrillers');
  await save(page);
  expect(await stored()).toMatch(/^Books\(Fiction\(Thrillers,Fantasy\)/);
  await button(page, 'Move down').tap();
  await Category.deleteOne({ name: 'Poetry' });
  await eventually(async () => `${await names(page)}`).toMatch(/^Books,Fiction,Fantasy,Thrillers,Travel/);
  await row(page, 'Fiction').locator('.toggle').tap();
  await eventually(async () => `${await names(page)}`).toMatch(/^Books,Fiction,Travel/);
});

test.each(['.name', '.toggle'])('scrolling from a %s selects and moves nothing', async (part) => {
  await plant(`${list('n', 30)}`);
  const page = await open();
  await row(page, 'n1').tap();
  await eventually(() => selected(page)).toEqual(['n1']);
  await swipe(page, row(page, 'n6').locator(part), -120);
  await eventually(() => page.getByRole('tree').evaluate((tree) => tree.scrollTop)).toBeGreaterThan(100);
  await button(page, 'Move up').tap();
  await eventually(stored).toBe(`n1,n0,${list('n', 30).slice(2)}`);
});

test('Rename and Delete act on a new child, and on nothing while its name is being typed', async () => {
  const page = await open();
  const heading = () => page.getByRole('dialog').getByRole('heading').textContent();
  await button(page, 'Add child').tap();
  await nameBox(page).fill('new');
  await tapAt(page, button(page, 'Delete'));
  expect([await heading(), await nameBox(page).inputValue()]).toEqual(['Add a child to “A”', 'new']);
  await save(page);
  for (const [label, title] of [
    ['Rename', 'Rename “new”'],
    ['Delete', 'Delete “new”?'],
  ]) {
    await button(page, label).tap();
    expect(await heading()).toBe(title);
    await button(page, 'Cancel').tap();
  }
});

test('a finger drags a row by its grip', async () => {
  const page = await open();
  await swipe(page, row(page, 'a3').locator('.grip'), -2 * 44);
  await eventually(stored).toBe('A(a1(x,y(a3)),a2),B(b1),C');
});

test('buttons move a node', async () => {
  const page = await open();
  await row(page, 'C').tap();
  for (const [label, spelling] of [
    ['Move up', 'A(a1(x,y),a2,a3),C,B(b1)'],
    ['Move in', 'A(a1(x,y),a2,a3,C),B(b1)'],
    ['Move out', 'A(a1(x,y),a2,a3),C,B(b1)'],
    ['Move down', START],
  ]) {
    await button(page, label).tap();
    await eventually(stored).toBe(spelling);
    await settle(page);
  }
  expect(await button(page, 'Move down').isDisabled()).toBe(true);
});

test('every target is at least 44 px wide and high', async () => {
  await Category.deleteOne({ name: 'C' });
  const page = await open();
  const targets = page.locator('button, label, input:not([type=radio]), [role=treeitem], .toggle, .grip');
  const tooSmall = () =>
    targets.evaluateAll((all) =>
      all.filter((each) => Math.min(each.offsetWidth, each.offsetHeight) < 44).map((each) => each.outerHTML),
    );
  await row(page, 'a1').tap();
  for (const label of ['Rename', 'Delete']) {
    await button(page, label).tap();
    await page.getByRole('dialog').waitFor();
    expect(await tooSmall()).toEqual([]);
    await button(page, 'Cancel').tap();
  }
});

test('a name 30 levels down can be read whole', async () => {
  await plant(`${list('n', 30).join('(')}(Kriol-Yumplatok${')'.repeat(30)}`);
  const page = await open();
  await press(page, 'End');
  const name = row(page, 'Kriol-Yumplatok').locator('.name');
  const { x, width } = await boxOf(name);
  expect(x + width).toBeLessThan(360);
  expect(await name.evaluate((element) => element.scrollWidth - element.clientWidth)).toBe(0);
});
