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
  return chromium.launch({ executablePath });
}

export const row = (page: Page, name: string): Locator => page.getByRole('treeitem', { name, exact: true });

/** Waits until the page has no change or read of the tree under way. */
export const settle = (page: Page): Promise<void> => page.locator('.tree[aria-busy=false]').waitFor();

const HEIGHT_IN_ROW = { above: 0.1, onto: 0.5, below: 0.9 };

async function pointIn(page: Page, name: string, height: number): Promise<[number, number]> {
  const box = await row(page, name).boundingBox();
  if (!box) throw new Error(`The row ${name} is not in view.`);
  return [box.x + box.width / 2, box.y + box.height * height];
}

/** A drag with the mouse, as a person makes it. */
export async function drag(page: Page, name: string, where: keyof typeof HEIGHT_IN_ROW, target: string): Promise<void> {
  const [x, y] = await pointIn(page, target, HEIGHT_IN_ROW[where]);
  await page.mouse.move(...(await pointIn(page, name, 0.5)));
  await page.mouse.down();
  await page.mouse.move(x, y, { steps: 3 });
  // The widget looks at the pointer once a frame, and the browser learns its verdict at the next movement.
  for (const nudge of [1, 2, 3]) {
    await page.evaluate('new Promise((resolve) => requestAnimationFrame(resolve))');
    await page.mouse.move(x + nudge, y);
  }
  await page.mouse.up();
  await page.locator('.drag-preview').waitFor({ state: 'detached' });
  await settle(page);
}
