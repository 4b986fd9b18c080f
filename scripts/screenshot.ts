/** `npm run screenshot`: makes a drop in the demo, and saves the README's picture of it. */
import mongoose from 'mongoose';
import { Category } from '../examples/demo/model.js';
import { sample } from '../examples/demo/sample.js';
import { serve } from '../examples/demo/serve.js';
import { exitIfNoServer } from './binaries.js';
import { drag, launchChromium, settle } from './browser.js';
import { startServer } from './server.js';

const PICTURE = 'docs/demo.png';

const browser = await launchChromium();
const database = await startServer('replica set').catch(exitIfNoServer);
await mongoose.connect(database.uri);
await Category.importTree(sample);
await Category.deleteOne({ name: 'Jazz' });
const demo = await serve();

const page = await browser.newPage({ viewport: { width: 1060, height: 720 }, deviceScaleFactor: 1.25 });
await page.goto(demo.url);
await settle(page);
await drag(page, 'Maps', 'above', 'Travel');
await page.getByRole('navigation').getByText('Maps').waitFor();
await page.mouse.move(0, 0);
await page.screenshot({ path: PICTURE, animations: 'disabled' });
console.log(`Wrote ${PICTURE}`);

await browser.close();
demo.close();
await mongoose.disconnect();
await database.stop();
