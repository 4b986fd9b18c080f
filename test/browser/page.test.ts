import { afterAll, afterEach, beforeAll, describe, expect, test } from 'vitest';
import { Category } from '../../examples/demo/model.js';
import { drag, launchChromium, row, settle } from '../../scripts/browser.js';
import { flat } from '../support/checker.js';
import { plant, START, stored, storedRoots, useDemo } from './demo.js';

const demo = useDemo();
const mishaps = [];
let context;

beforeAll(async () => {
  context = await (await launchChromium()).newContext({ viewport: { width: 1000, height: 700 } });
  context.setDefaultTimeout(15_000);
  context.on('weberror', (event) => mishaps.push(event.error()));
  context.on('request', (request) => request.url().startsWith(demo.url) || mishaps.push(request.url()));
});
afterEach(async () => {
  for (const page of context.pages()) await page.close();
  expect(mishaps.splice(0)).toEqual([]);
});
afterAll(() => context?.browser().close());

async function open() {
  const page = await context.newPage();
  await page.goto(demo.url);
  await settle(page);
  return page;
}

const eventually = (read) => expect.poll(read, { timeout: 15_000 });
const notice = (page) => page.getByRole('status').textContent();
const names = (rows) => rows.locator('.name').allTextContents();
const button = (scope, name) => scope.getByRole('button', { name, exact: true });
const keyOf = ({ doc }) => `${doc.treeInfo.nv}/${doc.treeInfo.dv}`;

const shown = (page) =>
  page
    .getByRole('treeitem')
    .evaluateAll((rows) =>
      rows.map((each) => [+each.ariaLevel, ...['.name', 'code'].map((part) => each.querySelector(part)?.textContent)]),
    );

/** The database holds this tree, and the page shows its levels, names and keys, before a reload and after it. */
async function expectTree(page, spelling) {
  await eventually(stored).toBe(spelling);
  const rows = flat(await storedRoots()).map((node) => [node.place.length, node.name, keyOf(node)]);
  await eventually(() => shown(page)).toEqual(rows);
  await page.reload();
  await settle(page);
  expect(await shown(page)).toEqual(rows);
}

async function press(page, ...keys) {
  for (const key of keys) {
    await page.keyboard.press(key);
    await settle(page);
  }
}

async function typeName(page, name) {
  await page.getByRole('textbox', { name: 'Name' }).waitFor();
  await page.keyboard.insertText(name);
  await press(page, 'Enter');
  await page.locator('[role=treeitem]:focus').waitFor();
}

describe('dragging', () => {
  test.each([
    ['up', 'a3', 'above', 'a1', 'A(a3,a1(x,y),a2),B(b1),C'],
    ['down by one', 'a1', 'below', 'a2', 'A(a2,a1(x,y),a3),B(b1),C'],
    ['down to the end', 'A', 'below', 'C', 'B(b1),C,A(a1(x,y),a2,a3)'],
    ['to the very top', 'y', 'above', 'A', 'y,A(a1(x),a2,a3),B(b1),C'],
    ['into a folder', 'B', 'onto', 'a1', 'A(a1(x,y,B(b1)),a2,a3),C'],
    ['into a leaf', 'a2', 'onto', 'C', 'A(a1(x,y),a3),B(b1),C(a2)'],
    ['to where it is', 'a3', 'below', 'a2', START],
  ])('%s, which lights the rows whose keys changed', async (_, name, where, target, spelling) => {
    const page = await open();
    const before = new Map(flat(await storedRoots()).map((node) => [node.name, keyOf(node)]));
    await drag(page, name, where, target);
    expect(await notice(page)).toContain(`Moved “${name}”.`);
    const rekeyed = flat(await storedRoots()).filter((node) => keyOf(node) !== before.get(node.name));
    expect(await names(page.locator('[data-lit=true]'))).toEqual(rekeyed.map((node) => node.name));
    expect(await page.locator('del').allTextContents()).toEqual(rekeyed.map((node) => before.get(node.name)));
    await expectTree(page, spelling);
  });

  test('several nodes keep their order, whatever the order of the clicks', async () => {
    const page = await open();
    await row(page, 'C').click();
    for (const name of ['a3', 'x']) await row(page, name).click({ modifiers: ['ControlOrMeta'] });
    await drag(page, 'a3', 'above', 'b1');
    await expectTree(page, 'A(a1(y),a2),B(x,a3,C,b1)');
  });

  test('onto a descendant is refused, with the reason', async () => {
    const page = await open();
    await drag(page, 'A', 'onto', 'x');
    await eventually(() => notice(page)).toMatch(/cannot go under itself or one of its descendants/);
    await expectTree(page, START);
  });
});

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
    await Category.findOrCreateByPath(['C', 'new']);
    await press(page, 'Delete', 'Enter');
    expect(await notice(page)).toMatch(/nothing was deleted/);
    expect(await stored()).toBe(`${START}(new)`);
  });
});

describe('editing', () => {
  test('adds and renames, and shows a name as text', async () => {
    const page = await open();
    await button(page, 'Add root').click();
    await typeName(page, 'D');
    await button(page, 'Add child').click();
    await typeName(page, 'd1');
    await button(page, 'Rename').click();
    await typeName(page, '<b>bold</b>');
    await eventually(() => page.getByRole('navigation').textContent()).toBe('D<b>bold</b>');
    await expectTree(page, `${START},D(<b>bold</b>)`);
  });

  test('keeps the name after an empty one, and after Escape', async () => {
    const page = await open();
    await row(page, 'B').getByText('B').dblclick();
    await typeName(page, ' ');
    expect(await notice(page)).toMatch(/cannot be empty/);
    await button(page, 'Rename').click();
    await page.getByRole('textbox', { name: 'Name' }).fill('other');
    await press(page, 'Escape');
    await expectTree(page, START);
  });

  test.each([
    ['Move them up', 'Delete', 'A(x,y,a2,a3),B(b1),C'],
    ['Make them roots', 'Delete', 'A(a2,a3),B(b1),C,x,y'],
    ['Delete them too', 'Delete', 'A(a2,a3),B(b1),C'],
    ['Delete them too', 'Cancel', START],
  ])('deletes with the choice "%s", then %s', async (choice, answer, spelling) => {
    const page = await open();
    await row(page, 'a1').click();
    await button(page, 'Delete').click();
    await page.getByLabel(choice).check();
    await button(page.getByRole('dialog'), answer).click();
    await settle(page);
    await expectTree(page, spelling);
  });

  test('starts again from an empty tree', async () => {
    await plant('');
    const page = await open();
    await page.getByText('The tree is empty').waitFor();
    await button(page, 'Add root').click();
    await typeName(page, 'R');
    await expectTree(page, 'R');
  });

  test('works by keyboard alone', async () => {
    const page = await open();
    for (const [keys, spelling] of [
      [['End', 'Alt+ArrowUp'], 'A(a1(x,y),a2,a3),C,B(b1)'],
      [['Alt+ArrowRight'], 'A(a1(x,y),a2,a3,C),B(b1)'],
      [['Shift+ArrowUp', 'Alt+ArrowLeft'], 'A(a1(x,y),a2),a3,C,B(b1)'],
      [['Alt+ArrowDown', 'Alt+ArrowDown'], 'A(a1(x,y),a2),B(b1),a3,C'],
      [['Delete', 'Enter'], 'A(a1(x,y),a2),B(b1)'],
    ]) {
      await press(page, ...keys);
      expect(await stored()).toBe(spelling);
    }
    await press(page, '+');
    await typeName(page, 'new');
    await press(page, 'Home', 'Enter');
    await typeName(page, 'Z');
    await press(page, '/');
    await page.keyboard.type('a2');
    await eventually(() => names(page)).toEqual(['Z', 'a2']);
    await press(page, 'Enter', 'Escape');
    await row(page, 'B').waitFor();
    await press(page, 'Alt+ArrowUp');
    await expectTree(page, 'Z(a2,a1(x,y)),B(b1(new))');
  });
});

describe('a large tree', () => {
  const LEAVES = Array.from({ length: 60 }, (_, index) => `leaf${index}`);
  const LARGE = `A(a1(x,needle),a2),B(${LEAVES}),C(c1)`;

  test('sends children only when their parent opens, and takes a drop on a closed one', async () => {
    await plant(LARGE);
    const page = await context.newPage();
    const bodies = [];
    page.on('response', (response) => response.url().includes('/api/tree') && bodies.push(response.text()));
    await page.goto(demo.url);
    await settle(page);
    expect(await names(page)).toEqual(['A', 'B', 'C']);
    await drag(page, 'C', 'onto', 'A');
    expect(await names(page)).toEqual(['A', 'a1', 'a2', 'C', 'B']);
    await row(page, 'a1').locator('.toggle').click();
    await row(page, 'C').locator('.toggle').click();
    await eventually(() => names(page.locator('[data-lit=true]'))).toEqual(['C', 'c1']);
    const received = (await Promise.all(bodies)).join();
    expect(received).toContain('needle');
    expect(received).not.toContain('leaf');
    expect(await stored()).toBe(`A(a1(x,needle),a2,C(c1)),B(${LEAVES})`);
  });

  test('finds a node that is not loaded, shows its breadcrumbs and key, and keeps it in view', async () => {
    await plant(LARGE);
    const page = await open();
    await page.getByRole('searchbox').fill('NEED');
    await row(page, 'needle').click();
    expect(await names(page)).toEqual(['A', 'a1', 'needle']);
    const panel = page.getByRole('region', { name: 'Selected node' });
    await eventually(() => panel.getByRole('button').allTextContents()).toEqual(['A', 'a1']);
    expect(await panel.getByRole('heading').textContent()).toBe('Key 13/8');
    await page.getByRole('searchbox').fill('');
    await eventually(() => names(page)).toEqual(['A', 'a1', 'x', 'needle', 'a2', 'B', 'C']);
    await page.getByRole('searchbox').fill('nothing');
    await page.getByText('No name contains “nothing”.').waitFor();
  });
});
