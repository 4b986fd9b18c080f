import { describe, expect, test } from 'vitest';
import { Category } from '../../examples/demo/model.js';
import { boxOf, row, settle } from '../../scripts/browser.js';
import { START, stored } from './demo.js';
import {
  button,
  cutOff,
  expectTree,
  focused,
  holdUp,
  loseAnswer,
  nameBox,
  names,
  press,
  problem,
  typeName,
  useWindows,
} from './page.js';

const open = useWindows();

async function startRenaming(page, name, text) {
  await row(page, name).locator('.name').dblclick();
  await page.keyboard.insertText(text);
}

const editor = async (page) => [await focused(page), await nameBox(page).inputValue()];

describe('typing is kept', () => {
  test('when a selection with the mouse ends outside the box', async () => {
    const page = await open();
    await startRenaming(page, 'C', 'typed');
    const { x, y, height } = await boxOf(nameBox(page));
    await page.mouse.move(x + 100, y + height / 2);
    await page.mouse.down();
    await page.mouse.move(x - 10, y + height / 2, { steps: 3 });
    await page.mouse.up();
    expect(await editor(page)).toEqual(['Name', 'typed']);
  });

  test('when the name is too long, after Enter and after a click elsewhere', async () => {
    const page = await open();
    const long = 'n'.repeat(201);
    await startRenaming(page, 'C', long);
    await press(page, 'Enter');
    expect(await problem(page)).toBe('A name has at most 200 characters.');
    await page.mouse.click(60, 400);
    expect(await editor(page)).toEqual(['Name', long]);
    await press(page, 'End', 'Backspace', 'Enter');
    expect(await stored()).toBe(START.replace('C', long.slice(1)));
  });

  test('when the server does not answer', async () => {
    const page = await open();
    const mend = await cutOff(page, 'rename');
    await startRenaming(page, 'C', 'typed');
    await press(page, 'Enter');
    expect(await problem(page)).toMatch(/^The server does not answer/);
    expect(await editor(page)).toEqual(['Name', 'typed']);
    mend();
    await press(page, 'Enter');
    expect(await stored()).toBe(START.replace('C', 'typed'));
  });

  test('when the node is deleted meanwhile, and Enter makes no other node of it', async () => {
    const page = await open();
    await startRenaming(page, 'x', 'typed');
    await Category.deleteOne({ name: 'a1' });
    await press(page, 'Enter');
    expect(await problem(page)).toMatch(/deleted in another window/);
    await press(page, 'Enter');
    expect([await editor(page), await stored()]).toEqual([['Name', 'typed'], 'A(a2,a3),B(b1),C']);
  });

  test('when the answer to an add is lost, and Enter makes no second node', async () => {
    const page = await open();
    await loseAnswer(page, 'add');
    await press(page, '+');
    await page.keyboard.type('ne\n');
    expect(await problem(page)).toMatch(/^The server does not answer/);
    await typeName(page, 'w');
    expect(await stored()).toBe('A(a1(x,y),a2,a3,new),B(b1),C');
    await press(page, 'Control+z');
    expect(await stored()).toBe(START);
  });

  test('from the first key after Add child, and a second Enter adds nothing, however slow the server is', async () => {
    const page = await open();
    const release = await holdUp(page, '**');
    await button(page, 'Add child').click();
    await page.keyboard.type('first\n\n');
    release();
    await settle(page);
    expect(await stored()).toBe('A(a1(x,y),a2,a3,first),B(b1),C');
  });

  test('in Search, along with the focus, when an add finishes behind it', async () => {
    const page = await open();
    const release = await holdUp(page, 'add');
    await press(page, '+');
    await page.keyboard.type('new\n');
    await page.keyboard.press('Escape');
    await page.getByRole('searchbox').fill('b1');
    release();
    await settle(page);
    expect([await page.getByRole('searchbox').inputValue(), await focused(page)]).toEqual(['b1', 'Search']);
    expect([await names(page), await stored()]).toEqual([['B', 'b1'], 'A(a1(x,y),a2,a3,new),B(b1),C']);
  });

  test('and not saved, while another tab is in front', async () => {
    const page = await open();
    await startRenaming(page, 'C', 'ha');
    // A headless page never loses the focus, so the test sends what a browser sends when the tab is left.
    await nameBox(page).evaluate((input) => {
      input.dispatchEvent(new FocusEvent('blur'));
      input.dispatchEvent(new FocusEvent('focusout', { bubbles: true }));
      dispatchEvent(new FocusEvent('blur'));
    });
    await settle(page);
    expect(await stored()).toBe(START);
    await page.keyboard.type('lf');
    await press(page, 'Enter');
    expect(await stored()).toBe(START.replace('C', 'half'));
  });
});

test('a double click on Add makes one node, and a cancelled one makes none', async () => {
  const page = await open();
  for (const label of ['Add root', 'Add child']) {
    await button(page, label).dblclick();
    await typeName(page, label.slice(4));
  }
  await button(page, 'Add root').click();
  await page.keyboard.type('unwanted');
  await button(page, 'Cancel').click();
  await settle(page);
  await expectTree(page, `${START},root(child)`);
});
