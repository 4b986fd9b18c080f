import { stepsOf } from '../plan/steps.js';
import type { Intent } from '../write/complete.js';
import { dropEntries, storeEntries } from './entries.js';
import type { Lease } from './lease.js';
import { resumeRebuild } from './rebuild.js';
import { type Interruption, settle } from './settle.js';

/** Completes or undoes an interrupted change, and says whether it was completed. */
export async function recover(lease: Lease, intent: Intent, interruption: Interruption): Promise<boolean> {
  const [rebuild] = stepsOf(intent.steps, 'rebuild');
  const isMade =
    interruption.isWhole ||
    (await (rebuild ? resumeRebuild(lease, rebuild, intent.stamp) : settle(lease, intent, interruption)));
  // A rebuild that is given up may have written some nodes.
  await (isMade || rebuild ? storeEntries : dropEntries)(lease, intent.steps);
  return isMade;
}
