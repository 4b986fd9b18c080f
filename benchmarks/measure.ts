import { randomInt } from 'node:crypto';
import type { Connection } from 'mongoose';

export interface Timing {
  readonly median: number;
  readonly low: number;
  readonly high: number;
  readonly commands?: number;
}

/** Sets one run up, untimed, and returns the timed work with the check of its result. */
export type Trial = (round: number) => Promise<Run> | Run;

interface Run {
  work(): Promise<unknown>;
  check(result: never): Promise<void> | void;
}

/** Counted by the server, because monitoring in the driver would slow the client. */
export async function requestsSoFar(connection: Connection): Promise<number> {
  const status = await connection.db?.admin().command({ serverStatus: 1, metrics: 0, wiredTiger: 0, tcmalloc: 0 });
  return status?.network.numRequests;
}

export async function time(work: () => Promise<unknown>): Promise<[milliseconds: number, result: unknown]> {
  const start = performance.now();
  const result = await work();
  return [performance.now() - start, result];
}

export function quantile(samples: readonly number[], share: number): number {
  return samples.toSorted((a, b) => a - b)[Math.round((samples.length - 1) * share)] as number;
}

export function summarize(samples: readonly number[], commands?: number): Timing {
  return { median: quantile(samples, 0.5), low: quantile(samples, 0.25), high: quantile(samples, 0.75), commands };
}

/** Another order each round, because a trial runs in the wake of the one before it. */
function shuffled<T>(items: readonly T[]): T[] {
  const left = [...items];
  return items.flatMap(() => left.splice(randomInt(left.length), 1));
}

/** Runs the trials in turns. A trial in `once` is too slow to repeat. */
export async function interleave(
  connection: Connection,
  trials: Record<string, Trial>,
  { rounds, warmUps = 1, once = [] }: { rounds: number; warmUps?: number; once?: string[] },
): Promise<Record<string, Timing>> {
  const entries = Object.entries(trials).map(([name, trial]) => ({
    name,
    trial,
    samples: [] as number[],
    commands: [] as number[],
  }));
  for (let round = 0; round < warmUps + rounds; round++) {
    for (const { name, trial, samples, commands } of shuffled(entries)) {
      if (once.includes(name) && round !== warmUps) continue;
      const { work, check } = await trial(round);
      const counts = round >= warmUps && commands.length < 3;
      const before = counts ? await requestsSoFar(connection) : 0;
      const [milliseconds, result] = await time(work);
      if (counts) commands.push((await requestsSoFar(connection)) - before - 1);
      await check(result as never);
      if (round >= warmUps) samples.push(milliseconds);
    }
  }
  // The lowest count is the one without a heartbeat in it.
  return Object.fromEntries(
    entries.map(({ name, samples, commands }) => [name, summarize(samples, Math.min(...commands))]),
  );
}
