import { stepsOf } from '../plan/steps.js';
import type { Intent } from '../write/complete.js';
import type { Lease } from './lease.js';
import { resumeRebuild } from './rebuild.js';
import { type Interruption, settle } from './settle.js';

/** Completes or undoes an interrupted change, and says whether it was completed. */
export function recover(lease: Lease, intent: Intent, interruption: Interruption): Promise<boolean> {
  const [rebuild] = stepsOf(intent.steps, 'rebuild');
  return rebuild ? resumeRebuild(lease, rebuild, intent.stamp) : settle(lease, intent, interruption);
}
