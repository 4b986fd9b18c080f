/** What the two writers share. Each writes a plan all or nothing: the callers' own writes in order, and then the steps. */
import type { Plan } from '../plan/plan.js';
import type { Step } from '../plan/steps.js';
import type { Intent } from './complete.js';
import type { Own, OwnWrites } from './own-writes.js';
import type { Statements } from './statements.js';

/** What is known of the stored nodes that a plan will write. */
export interface Measures {
  /** The largest `snv` among the nodes to be rekeyed. */
  readonly largestTerm: number;
  readonly highestStamp: number;
}

export interface Written extends Pick<Statements, 'rowNow'>, Pick<OwnWrites, 'resultOf'> {
  readonly stamp: number;
}

export function ownWritesOf({ effects }: Plan): Own[] {
  const own: Own[] = [];
  for (const effect of effects)
    for (const write of effect.writes) own.push({ effect, write, operation: write.as ?? effect.operation });
  return own;
}

export function intentOf({ effects }: Plan, stamp: number, steps: readonly Step[]): Intent {
  const bypassesValidation = effects.every(
    ({ operation }) => 'options' in operation && operation.options.bypassDocumentValidation,
  );
  return { stamp, steps, ...(bypassesValidation && { bypassesValidation }) };
}
