/** Opens the demo's page in Chromium, and reads what it shows. */
import { afterAll, afterEach, beforeAll, expect } from 'vitest';
import { sample } from '../../examples/demo/sample.js';
import { launchChromium, settle } from '../../scripts/browser.js';
import { flat } from '../support/checker.js';
import { plant, stored, storedRoots, useDemo } from './demo.js';

const PATIENCE_MS = 30_000;

const DESKTOP = { viewport: { width: 1000, height: 760 } };
export const PHONE = { viewport: { width: 360, height: 740 }, hasTouch: true, isMobile: true };

/**
 * Returns a function that opens a window, after its `prepare` has had the page. A page's error fails the test.
 * Windows share their clock, unless `hasOwnClock` is set.
 */
export function useWindows(device = DESKTOP) {
  const demo = useDemo();
  const mishaps = [];
  let browser;
  let shared;
  // A new window costs more than most tests do, so those that no `prepare` has altered are used again.
  const [used, spare] = [[], []];
  async function newContext() {
    const context = await browser.newContext(device);
    context.setDefaultTimeout(PATIENCE_MS);
    context.on('weberror', (event) => mishaps.push(event.error()));
    context.on('request', (request) => request.url().startsWith(demo.url) || mishaps.push(request.url()));
    return context;
  }
  beforeAll(async () => {
    browser = await launchChromium();
    shared = await newContext();
  });
  afterEach(async () => {
    for (const { page, isAltered } of used.splice(0)) {
      if (isAltered || spare.length === 2) await page.close();
      else {
        await page.unrouteAll({ behavior: 'ignoreErrors' });
        await page.goto(`${demo.url}style.css`);
        spare.push(page);
      }
    }
    expect(mishaps.splice(0)).toEqual([]);
  });
  afterAll(() => browser?.close());
  return async (prepare?, { hasOwnClock = false } = {}) => {
    const page = (!hasOwnClock && spare.pop()) || (await (hasOwnClock ? await newContext() : shared).newPage());
    used.push({ page, isAltered: !!prepare });
    await prepare?.(page);
    await page.goto(demo.url);
    await settle(page);
    return page;
  };
}

export const list = (prefix, length) => Array.from({ length }, (_, index) => `${prefix}${index}`);

export const plantSample = () => plant(sample);

/** Breaks the connection for these requests, until the returned function is called. */
export async function cutOff(page, path) {
  let isCut = true;
  await page.route(`**/api/${path}`, (route) => (isCut ? route.abort() : route.continue()));
  return () => {
    isCut = false;
  };
}

/** Lets the server carry out the next of these requests, and drops its answer. */
export const loseAnswer = (page, path) =>
  page.route(`**/api/${path}`, (route) => route.fetch().then(() => route.abort()), { times: 1 });

/** Keeps the live connection from opening, until the returned function is called. */
export async function cutOffLive(page) {
  let isCut = true;
  await page.routeWebSocket('**/api/live', (socket) => (isCut ? socket.close() : socket.connectToServer()));
  return () => {
    isCut = false;
  };
}

/** Delays these requests, until the returned function is called. */
export async function holdUp(page, path) {
  let release;
  const released = new Promise((resolve) => (release = resolve));
  await page.route(`**/api/${path}`, (route) => released.then(() => route.continue()));
  return release;
}

export const nameBox = (page) => page.getByRole('textbox', { name: 'Name' });
export const problem = (page) => page.getByRole('dialog').getByRole('alert').textContent();
export const selected = (page) => names(page.getByRole('treeitem', { selected: true }));

/** The name of the row that the keyboard acts on, or else the label of whatever has the focus. */
export const focused = (page) =>
  page.evaluate(() => {
    const element = document.activeElement;
    return (document.getElementById(element.getAttribute('aria-activedescendant')) ?? element).ariaLabel;
  });

/** Whether the middle of this element can be seen, and so is neither scrolled away nor off the screen. */
export const isInSight = (locator) =>
  locator.evaluate((element) => {
    const { x, y, width, height } = element.getBoundingClientRect();
    return element.contains(document.elementFromPoint(x + width / 2, y + height / 2));
  });

export async function scrollToEnd(page) {
  await page.getByRole('tree').evaluate((tree) => tree.scrollTo(0, tree.scrollHeight));
}

export const eventually = (read) => expect.poll(read, { timeout: PATIENCE_MS });
export const notice = (page) => page.getByRole('status').textContent();
export const names = (rows) => rows.locator('.name').allTextContents();
export const button = (scope, name) => scope.getByRole('button', { name, exact: true });
export const keyOf = ({ doc }) => `${doc.treeInfo.nv}/${doc.treeInfo.dv}`;

export const shown = (page) =>
  page
    .getByRole('treeitem')
    .evaluateAll((rows) =>
      rows.map((each) => [+each.ariaLevel, ...['.name', 'code'].map((part) => each.querySelector(part)?.textContent)]),
    );

/** The database holds this tree, and the page shows its levels, names and keys, before a reload and after it. */
export async function expectTree(page, spelling) {
  await eventually(stored).toBe(spelling);
  const rows = flat(await storedRoots()).map((node) => [node.place.length, node.name, keyOf(node)]);
  await eventually(() => shown(page)).toEqual(rows);
  await page.reload();
  await settle(page);
  expect(await shown(page)).toEqual(rows);
}

export async function press(page, ...keys) {
  for (const key of keys) {
    await page.keyboard.press(key);
    await settle(page);
  }
}

export async function typeName(page, name) {
  await nameBox(page).waitFor();
  await page.keyboard.insertText(name);
  await page.keyboard.press('Enter');
  await page.locator('[role=tree]:focus').waitFor();
  await settle(page);
}
