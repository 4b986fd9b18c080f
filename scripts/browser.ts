/** Drives the demo's page, for the browser tests and the screenshot. */
import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { type Browser, chromium, type Locator, type Page } from 'playwright-core';

export async function launchChromium(): Promise<Browser> {
  const executablePath = (process.env.PATH ?? '')
    .split(delimiter)
    .map((folder) => join(folder, 'chromium'))
    .find((file) => existsSync(file));
  if (!executablePath) {
    throw new Error(
      'There is no `chromium` on PATH. On Debian, run `apt-get install chromium`. Elsewhere, install Chromium or ' +
        'Chrome, and put a script named `chromium` that starts it on PATH.',
    );
  }
  // Where there is no graphics card, Chromium would emulate one, which is slow.
  return chromium.launch({ executablePath, args: ['--disable-gpu'] });
}

export const row = (page: Page, name: string): Locator => page.getByRole('treeitem', { name, exact: true });

/** Waits until the page has no change or read of the tree under way. */
export const settle = (page: Page): Promise<void> => page.locator('.tree[aria-busy=false]').waitFor();

const HEIGHT_IN_ROW = { above: 0.1, onto: 0.5, below: 0.9 };
export type Where = keyof typeof HEIGHT_IN_ROW;

export async function boxOf(locator: Locator) {
  const box = await locator.boundingBox();
  if (!box) throw new Error(`${locator} is not in view.`);
  return box;
}

/** Presses a row's name, or the row at `x`, and returns the pointer's distance from the left. */
export async function pickUp(page: Page, name: string, x?: number): Promise<number> {
  const box = await boxOf(row(page, name).locator('.name'));
  const left = x ?? box.x + box.width / 2;
  await page.mouse.move(left, box.y + box.height / 2);
  await page.mouse.down();
  return left;
}

export async function carry(page: Page, x: number, where: Where, target: string): Promise<void> {
  const box = await boxOf(row(page, target));
  await page.mouse.move(x, box.y + box.height * HEIGHT_IN_ROW[where], { steps: 2 });
  await page.locator('.drag-preview').waitFor();
}

export async function letGo(page: Page): Promise<void> {
  await page.mouse.up();
  await page.locator('.drag-preview').waitFor({ state: 'detached' });
  await settle(page);
}

/** A drag with the mouse, straight up or down, as a person makes it. */
export async function drag(page: Page, name: string, where: Where, target: string, x?: number): Promise<void> {
  await carry(page, await pickUp(page, name, x), where, target);
  await letGo(page);
}
