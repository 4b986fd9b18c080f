import { describe, expect, test } from 'vitest';
import { boxOf, carry, drag, letGo, pickUp, row, settle } from '../../scripts/browser.js';
import { flat, spell } from '../support/checker.js';
import { seeded } from '../support/random.js';
import { plant, START, stored, storedRoots } from './demo.js';
import {
  eventually,
  expectTree,
  focused,
  isInSight,
  keyOf,
  list,
  names,
  notice,
  plantSample,
  press,
  selected,
  useWindows,
} from './page.js';

const open = useWindows();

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
    expect(await notice(page)).toContain(spelling === START ? 'Nothing changed' : `Moved “${name}”.`);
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

describe('a selection', () => {
  const withControl = async (page, act) => {
    await page.keyboard.down('Control');
    await act();
    await page.mouse.up();
    await page.keyboard.up('Control');
    await settle(page);
  };

  test('grows by a Ctrl-click that slips, also over the edge of its row, and nothing moves', async () => {
    const page = await open();
    await row(page, 'C').click();
    for (const [name, top, dx, dy] of [
      ['a2', 16, 6, 0],
      ['x', 2, 0, -6],
      ['b1', 22, 0, 6],
    ]) {
      const { x, y } = await boxOf(row(page, name));
      await withControl(page, async () => {
        await page.mouse.move(x + 200, y + top);
        await page.mouse.down();
        await page.mouse.move(x + 200 + dx, y + top + dy);
      });
    }
    expect([await selected(page), await stored()]).toEqual([['x', 'a2', 'b1', 'C'], START]);
  });

  test.each([
    ['selected', ['a3', 'C']],
    ['not selected', ['a3']],
  ])('is dragged with Ctrl held, along with the grabbed row, which was %s', async (_, [first, second]) => {
    const page = await open();
    await row(page, first).click();
    if (second) await row(page, second).click({ modifiers: ['Control'] });
    await withControl(page, async () => carry(page, await pickUp(page, 'C'), 'onto', 'b1'));
    expect([await selected(page), await stored()]).toEqual([['a3', 'C'], 'A(a1(x,y),a2),B(b1(a3,C))']);
  });

  test('outlasts a click on an arrow, and no command acts on its hidden part', async () => {
    const page = await open();
    const clickArrow = (name) => row(page, name).locator('.toggle').click();
    await row(page, 'x').click();
    await row(page, 'C').click({ modifiers: ['Control'] });
    await clickArrow('B');
    expect(await selected(page)).toEqual(['x', 'C']);
    await clickArrow('a1');
    await press(page, 'Delete');
    expect(await page.getByRole('dialog').getByRole('heading').textContent()).toBe('Delete “C”?');
    await press(page, 'Escape');
    await clickArrow('a1');
    await eventually(() => selected(page)).toEqual(['x', 'C']);
  });
});

describe('a drop lands where its line is', () => {
  const storedRoot = async (index) => spell([(await storedRoots()).at(index)]);

  test('between a parent and its first child, with the pointer near the left edge', async () => {
    await plantSample();
    const page = await open();
    await drag(page, 'Games', 'above', 'Bebop', (await boxOf(row(page, 'Games'))).x + 3);
    expect(await storedRoot(1)).toBe('Music(Jazz(Games,Bebop,Swing),Folk)');
  });

  test('below a node that has just lost its children', async () => {
    await plantSample();
    const page = await open();
    for (const name of ['Crime', 'Fantasy']) await drag(page, name, 'onto', 'Games');
    await drag(page, 'Folk', 'below', 'Fiction');
    expect(await storedRoot(0)).toBe('Books(Fiction,Folk,Poetry,Travel)');
  });

  test('on its own level after a straight drag, and a level deeper after a step to the right', async () => {
    await plantSample();
    const page = await open();
    await drag(page, 'Games', 'above', 'Music');
    expect((await storedRoots()).map(({ name }) => name)).toEqual(['Books', 'Games', 'Music', 'Maps']);
    await carry(page, (await pickUp(page, 'Maps')) + 22, 'above', 'Games');
    await letGo(page);
    expect(await storedRoot(0)).toMatch(/Travel,Maps\(Atlases,Sea charts\)\)$/);
  });

  /** Reads the rows, and the line's place among them, from their pixels alone. */
  const readPicture = (page) =>
    page.evaluate(() => {
      const line = document.querySelector('.drop-line')?.getBoundingClientRect();
      const rows = [...document.querySelectorAll('[role=treeitem]')].map((each) => {
        const { x, y, height } = each.querySelector('.name').getBoundingClientRect();
        return { name: each.ariaLabel, x, y: y + height / 2, isReceiving: each.dataset.receiving === 'true' };
      });
      const depthAt = (x) => Math.round((x - rows[0].x) / 22);
      return {
        rows: rows.map(({ name, x }) => ({ name, depth: depthAt(x) })),
        line: line && { gap: rows.filter(({ y }) => y < line.y).length, depth: depthAt(line.x) },
        receiver: rows.findIndex(({ isReceiving }) => isReceiving),
      };
    });

  /** The rows that the picture promises: the dragged branch, cut out and pasted in where the picture says. */
  function promisedBy({ rows, line, receiver }, name) {
    const endOf = (top) => rows.concat({ depth: 0 }).findIndex((each, at) => at > top && each.depth <= rows[top].depth);
    if (!line && receiver < 0) return rows;
    const { gap, depth } = line ?? { gap: endOf(receiver), depth: rows[receiver].depth + 1 };
    const top = rows.findIndex((each) => each.name === name);
    const branch = rows.slice(top, endOf(top));
    const stays = (each) => !branch.includes(each);
    const pasted = branch.map((each) => ({ ...each, depth: each.depth - rows[top].depth + depth }));
    return [...rows.slice(0, gap).filter(stays), ...pasted, ...rows.slice(gap).filter(stays)];
  }

  test('in 64 seeded drags, pressed and released anywhere in a row', async () => {
    await plantSample();
    const page = await open();
    const { below, pick } = seeded(1);
    const all = await names(page);
    const first = await boxOf(row(page, 'Books'));
    let lineCount = 0;
    for (let turn = 0; turn < 64; turn++) {
      const name = pick(all);
      const x = await pickUp(page, name, first.x + pick([2, 45, 110, 300, first.width - 5]));
      const y = first.y + first.height * (below(all.length + 1) + pick([-0.15, 0, 0.2, 0.5]));
      // The detour starts the drag even if it ends where it began.
      await page.mouse.move(x, first.y - 20);
      await page.mouse.move(Math.min(Math.max(x + pick([0, 0, -60, -25, 25, 60]), first.x), first.x + first.width), y);
      await page.evaluate(() => new Promise(requestAnimationFrame));
      const picture = await readPicture(page);
      await letGo(page);
      const rows = flat(await storedRoots()).map((node) => ({ name: node.name, depth: node.path.length }));
      expect(rows, `drag ${turn}, of ${name}`).toEqual(promisedBy(picture, name));
      if (picture.line) lineCount++;
    }
    expect(lineCount).toBeGreaterThan(32);
  });
});

describe('around a drop', () => {
  test('the keys act on the focused row, also after a refusal', async () => {
    const page = await open();
    await row(page, 'C').click();
    await drag(page, 'a1', 'onto', 'x');
    expect([await focused(page), await selected(page)]).toEqual(['a1', ['a1']]);
    await press(page, 'Alt+ArrowDown', 'Delete');
    expect(await stored()).toBe('A(a2,a1(x,y),a3),B(b1),C');
    expect(await page.getByRole('dialog').getByRole('heading').textContent()).toBe('Delete “a1”?');
  });

  test('a branch that is dropped on a large closed parent stays in sight', async () => {
    await plant(`A(a1),B(${list('b', 80)})`);
    const page = await open();
    await drag(page, 'A', 'onto', 'B');
    expect([await focused(page), await isInSight(row(page, 'A'))]).toEqual(['A', true]);
  });

  test('Escape, or a release outside the tree, moves nothing', async () => {
    const page = await open();
    await carry(page, await pickUp(page, 'C'), 'above', 'A');
    await page.keyboard.press('Escape');
    await letGo(page);
    await carry(page, await pickUp(page, 'C'), 'above', 'A');
    await page.mouse.move(990, 200);
    await letGo(page);
    expect(await stored()).toBe(START);
  });

  test('the tree scrolls while a row is held at its edge', async () => {
    await plant(`${list('n', 40)}`);
    const page = await open();
    const { y, height } = await boxOf(page.getByRole('tree'));
    const x = await pickUp(page, 'n0');
    await page.mouse.move(x, y + height - 2);
    await page.getByRole('tree').evaluate(async (tree) => {
      while (tree.scrollTop + tree.clientHeight < tree.scrollHeight - 1) await new Promise(requestAnimationFrame);
    });
    await carry(page, x, 'below', 'n39');
    await letGo(page);
    expect(await stored()).toBe(`${list('n', 40).slice(1)},n0`);
  });
});
