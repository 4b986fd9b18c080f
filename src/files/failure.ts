/** Something that the user can put right. The message is all that they need to see. */
export abstract class Failure extends Error {
  abstract readonly exitCode: number;
}

/** A file or a collection that cannot be taken as it is. */
export class BadInput extends Failure {
  readonly exitCode = 1;

  constructor(
    message: string,
    readonly line?: number,
  ) {
    super(message);
  }
}

/** A wrong call, or no connection. */
export class BadCall extends Failure {
  readonly exitCode = 2;
}

/** Puts the file and the line in front of what is wrong with them. */
export function inFile(path: string, error: unknown): unknown {
  if (!(error instanceof BadInput)) return error;
  return new BadInput(`${path}${error.line ? `, line ${error.line}` : ''}: ${error.message}`, error.line);
}
