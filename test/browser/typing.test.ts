import { describe, expect, test } from 'vitest';
import { Category } from '../../examples/demo/model.js';
import { boxOf, row, settle } from '../../scripts/browser.js';
import { plant, START, stored } from './demo.js';
import {
  button,
  cutOff,
  eventually,
  expectTree,
  focused,
  holdUp,
  list,
  nameBox,
  names,
  notice,
  press,
  scrollToEnd,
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
    expect(await notice(page)).toMatch(/^A name has at most 200 characters\. Correct it/);
    await row(page, 'B').click();
    expect(await editor(page)).toEqual(['Name', long]);
    await press(page, 'End', 'Backspace', 'Enter');
    expect(await stored()).toBe(START.replace('C', long.slice(1)));
  });

  test('when the server does not answer', async () => {
    const page = await open();
    const mend = await cutOff(page, 'nodes/*');
    await startRenaming(page, 'C', 'typed');
    await press(page, 'Enter');
    expect(await notice(page)).toMatch(/^“typed” was not saved\. The server does not answer/);
    expect(await editor(page)).toEqual(['Name', 'typed']);
    mend();
    await press(page, 'Enter');
    expect(await stored()).toBe(START.replace('C', 'typed'));
  });

  test('when the node is deleted meanwhile, as the name of a new one', async () => {
    const page = await open();
    await startRenaming(page, 'a2', 'typed');
    await Category.deleteOne({ name: 'a2' });
    await press(page, 'Enter');
    expect(await notice(page)).toMatch(/deleted in another window\. Enter adds it here/);
    await press(page, 'Enter');
    expect(await stored()).toBe('A(a1(x,y),a3,typed),B(b1),C');
  });

  test('when the row scrolls out of view', async () => {
    await plant(`${list('n', 100)}`);
    const page = await open();
    await startRenaming(page, 'n0', 'ty');
    await scrollToEnd(page);
    await row(page, 'n99').waitFor();
    await page.keyboard.type('ped');
    await press(page, 'Enter');
    expect(await stored()).toMatch(/^typed,n1,/);
  });

  test('from the first key after Add child, however slow the server is', async () => {
    const page = await open();
    const release = await holdUp(page, '**');
    await button(page, 'Add child').click();
    await page.keyboard.type('first\n+second\n');
    release();
    await settle(page);
    expect(await stored()).toBe('A(a1(x,y),a2,a3,first,second),B(b1),C');
  });

  test('after a click on Search, which keeps the focus', async () => {
    const page = await open();
    await startRenaming(page, 'C', 'typed');
    await page.getByRole('searchbox').click();
    await row(page, 'typed').waitFor();
    await settle(page);
    await page.keyboard.type('b1');
    await eventually(() => names(page)).toEqual(['B', 'b1']);
    expect([await focused(page), await stored()]).toEqual(['Search', START.replace('C', 'typed')]);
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

test('a double click on Add makes one node, and a discarded name makes none', async () => {
  const page = await open();
  for (const label of ['Add root', 'Add child']) {
    await button(page, label).dblclick();
    await typeName(page, label.slice(4));
  }
  await button(page, 'Add root').click();
  await page.keyboard.type('unwanted');
  await button(page, 'Discard').click();
  await settle(page);
  await expectTree(page, `${START},root(child)`);
});
