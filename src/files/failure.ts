import type { Flags } from './flags.js';

/** Where something is in a file: the number of its line or, where that would not tell, a phrase that does. */
export type Place = number | { toString(): string };

export const placeInWords = (place: Place) => (typeof place === 'number' ? `line ${place}` : `${place}`);

/** Flags with which a refused file can be read. */
export interface Advice {
  /** When they are the right ones, such as "If these columns are the levels". */
  readonly condition: string;
  readonly flags: Flags;
}

/** Something that the user can put right. The message is all that they need to see. */
export abstract class CliError extends Error {
  abstract readonly exitCode: number;
}

/** A file or a collection that cannot be taken as it is. */
export class BadInput extends CliError {
  readonly exitCode = 1;

  constructor(
    message: string,
    readonly line?: Place,
    readonly advice: readonly Advice[] = [],
  ) {
    super(message);
  }
}

/** A file in which nothing is known to say which node is under which. */
export class NoHierarchy extends BadInput {}

/** A wrong call, or no connection. */
export class BadCall extends CliError {
  readonly exitCode = 2;
}

/** Puts the file and the line in front of what is wrong with them. */
export function inFile(path: string, error: unknown): unknown {
  if (!(error instanceof BadInput)) return error;
  const { message, line, advice } = error;
  return new BadInput(`${path}${line ? `, ${placeInWords(line)}` : ''}: ${message}`, line, advice);
}
