import { describe, expect, test } from 'vitest';
import { Category } from '../../examples/demo/model.js';
import { drag, row, settle } from '../../scripts/browser.js';
import { plant, START, stored } from './demo.js';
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
  press,
  problem,
  scrollToEnd,
  selected,
  typeName,
  useWindows,
} from './page.js';

const open = useWindows();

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
    await page.keyboard.insertText(' ');
    await press(page, 'Enter');
    expect(await problem(page)).toBe('A name cannot be empty.');
    await nameBox(page).fill('other');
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

describe('the trash', () => {
  const items = (page) => page.getByRole('region', { name: 'Trash' }).locator('.pair').allTextContents();
  async function deleteWhole(page, name) {
    await row(page, name).click();
    await press(page, 'Delete');
    if (await row(page, name).getAttribute('aria-expanded')) await page.getByLabel('Delete them too').check();
    await press(page, 'Enter');
  }

  test('lists what was deleted, and restores it to its place, or as a root if its parent is gone', async () => {
    const page = await open();
    for (const name of ['a1', 'b1', 'B']) await deleteWhole(page, name);
    expect(await items(page)).toEqual(['BRestore', 'b1Restore', 'a1, with 2 belowRestore']);
    for (const name of ['b1', 'a1']) {
      await button(page, `Restore ${name}`).click();
      await settle(page);
      expect([await selected(page), await focused(page)]).toEqual([[name], name]);
    }
    expect(await items(page)).toEqual(['BRestore']);
    await expectTree(page, 'A(a1(x,y),a2,a3),C,b1');
  });

  test('shows older items on request', async () => {
    await plant(`${list('n', 101)}`);
    await Category.deleteMany({});
    const page = await open();
    expect(await items(page)).toHaveLength(100);
    await button(page, 'Show older').click();
    await eventually(() => items(page)).toHaveLength(101);
  });
});

describe('a large tree', () => {
  const LEAVES = list('leaf', 60);
  const LARGE = `A(a1(x,needle),a2),B(${LEAVES}),C(c1)`;

  test('sends children only when their parent opens, and takes a drop on a closed one', async () => {
    await plant(LARGE);
    const bodies = [];
    const page = await open((each) =>
      each.on(
        'response',
        (response) => response.url().includes('/api/tree') && bodies.push(response.text().catch(() => '')),
      ),
    );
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

async function search(page, text) {
  await page.getByRole('searchbox').fill(text);
  await settle(page);
}

describe('searching', () => {
  test('opens the branches that were closed in the search before', async () => {
    await plant('Crafts(Wax(Beeswax)),Care(Waxing)');
    const page = await open();
    await search(page, 'wax');
    await row(page, 'Crafts').locator('.toggle').click();
    expect(await names(page)).toEqual(['Crafts', 'Care', 'Waxing']);
    await search(page, 'beeswax');
    expect(await names(page)).toEqual(['Crafts', 'Wax', 'Beeswax']);
  });

  test('ignores accents on both sides, also in a new name, and marks what it found', async () => {
    await plant([{ name: 'Big Piñatas' }, { name: 'Cafe\u0301 Straße 1' }, { name: 'Pinata sticks' }]);
    const page = await open();
    await row(page, 'Pinata sticks').getByText('Pinata').dblclick();
    await typeName(page, 'Łódź pinata');
    for (const [text, marks] of [
      ['pinatas', ['Piñatas']],
      ['PIÑATA', ['Piñata', 'pinata']],
      ['café', ['Cafe\u0301']],
      ['strasse', ['Straße']],
      ['lodz', ['Łódź']],
    ]) {
      await search(page, text);
      expect(await page.locator('mark').allTextContents()).toEqual(marks);
    }
  });

  test('puts an exact name first, and shows more on request', async () => {
    await plant(`R(${list('gan', 120)}),S(Gala,Ga)`);
    const page = await open();
    await search(page, 'ga');
    expect((await names(page)).slice(0, 4)).toEqual(['S', 'Ga', 'R', 'gan0']);
    expect([await selected(page), await notice(page)]).toEqual([['Ga'], expect.stringContaining('100 shown of 122')]);
    await button(page, 'Show more').click();
    await eventually(() => notice(page)).toContain('122 shown of 122');
    await press(page, 'End');
    expect([await focused(page), await button(page, 'Show more').count()]).toEqual(['gan119', 0]);
  });
});

describe('the focus stays in the tree', () => {
  test('when the selected row is deleted, or renamed out of a search', async () => {
    const page = await open();
    await row(page, 'a2').click();
    await button(page, 'Delete').click();
    await press(page, 'Enter');
    await eventually(() => focused(page)).toBe('a3');
    await search(page, 'a3');
    await press(page, 'Enter', 'Enter');
    await typeName(page, 'other');
    expect([await names(page), await focused(page)]).toEqual([[], 'Categories']);
    await press(page, 'Escape', 'End');
    expect(await focused(page)).toBe('C');
  });

  test('when the selected row is scrolled away', async () => {
    await plant(`${list('n', 100)}`);
    const page = await open();
    await row(page, 'n1').click();
    await scrollToEnd(page);
    await row(page, 'n99').waitFor();
    expect(await page.getByRole('treeitem').count()).toBeLessThan(50);
    await press(page, 'ArrowDown');
    expect([await focused(page), await isInSight(row(page, 'n2'))]).toEqual(['n2', true]);
  });
});

describe('the page tells the truth', () => {
  test('about what a delete takes', async () => {
    const page = await open();
    await row(page, 'A').click();
    for (const name of ['x', 'B']) await row(page, name).click({ modifiers: ['ControlOrMeta'] });
    await press(page, 'Delete');
    const said = () => page.getByRole('dialog').locator('h2, p').allTextContents();
    await eventually(said).toEqual(['Delete 3 nodes?', '“A”, “x”, “B”', '5 nodes lie below.']);
  });

  test('about a first load that failed, and tries it again', async () => {
    let mend;
    const page = await open(async (each) => {
      await cutOffLive(each);
      mend = await cutOff(each, 'tree');
    });
    expect(await notice(page)).toMatch(/^Could not load/);
    expect(await page.getByText('The tree is empty').count()).toBe(0);
    mend();
    await button(page, 'Load again').click();
    await settle(page);
    expect(await notice(page)).toMatch(/^Drag a row/);
    await expectTree(page, START);
  });

  test('about a branch that failed, which the next click asks for again', async () => {
    await plant(`A(a1),B(${list('b', 60)})`);
    const page = await open(cutOffLive);
    const mend = await cutOff(page, 'tree');
    await row(page, 'A').locator('.toggle').click();
    await eventually(() => notice(page)).toMatch(/^Could not load/);
    expect(await row(page, 'A').getAttribute('aria-expanded')).toBe('false');
    mend();
    await row(page, 'A').locator('.toggle').click();
    await eventually(() => names(page)).toEqual(['A', 'a1', 'B']);
  });

  test('about the selected node, however slow the server is', async () => {
    const page = await open();
    const release = await holdUp(page, '**');
    await row(page, 'b1').click();
    expect(await page.getByRole('region', { name: 'Selected node' }).textContent()).toMatch(/^Bb1Key 5\/2/);
    release();
  });

  test('in its own words, when the server refuses a request', async () => {
    const page = await open();
    await search(page, 'a\0');
    expect(await notice(page)).toBe('Could not load. The server could not use this request.');
  });
});
