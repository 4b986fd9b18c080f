import type { Intent, Recovery } from '../lock/types.js';
import { type Step, stepsOf } from '../plan/steps.js';
import { settle } from '../write/settle.js';
import { resumeRebuild } from './rebuild.js';

export const recover: Recovery = (lock, noted, interruption) => {
  const intent = noted as Intent<Step>;
  const [rebuild] = stepsOf(intent.steps, 'rebuild');
  return rebuild ? resumeRebuild(lock, rebuild, intent.stamp) : settle(lock, intent, interruption);
};
