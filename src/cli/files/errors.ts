/** What is wrong with a file, and how a message says it. */

// Values as they appear in messages.

export const number = (count: number) => count.toLocaleString('en');

export const counted = (count: number, noun: string) => `${number(count)} ${noun}${count === 1 ? '' : 's'}`;

/** Spells control characters as JSON does, so that a terminal shows them and does not obey them. */
export function visible(text: string): string {
  return text.replace(/\p{Cc}/gu, (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

/** Any text may quote a URI: an error of the driver's, or of a mistyped option. */
export function withoutPasswords(text: string): string {
  return text.replace(/(mongo[\w+]*:\/*[^:/\s]*:).*@/gi, '$1****@').replace(/(password=)[^&\s]*/gi, '$1****');
}

export function quoted(given: string): string {
  // Ahead of the cut, which may take the "@" that ends a password.
  const text = withoutPasswords(given.slice(0, 2000));
  return `"${visible(text.length > 60 ? `${text.slice(0, 60)}…` : text)}"`;
}

export function listed(texts: readonly string[], most = 12): string {
  return texts.slice(0, most).map(quoted).join(', ') + (texts.length > most ? ', …' : '');
}

/** Where something is in a file: the number of its line or, where that would not tell, a phrase that does. */
export type Place = number | string;

export const placeInWords = (place: Place) => (typeof place === 'number' ? `line ${place}` : place);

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
  ) {
    super(message);
  }
}

/** A file that does not say which node is under which, or not as it was read. The command then lists the shapes. */
export class NoHierarchy extends BadInput {}

/** A wrong call, or no connection. */
export class BadCall extends CliError {
  readonly exitCode = 2;
}

/** Puts the file and the line in front of what is wrong with them. */
export function inFile(path: string, error: unknown): unknown {
  if (error instanceof BadInput)
    error.message = `${path}${error.line ? `, ${placeInWords(error.line)}` : ''}: ${error.message}`;
  return error;
}

export const MAX_MEGABYTES = 128;
export const MAX_BYTES = MAX_MEGABYTES * 2 ** 20;
/** Importing so many takes about 4 GB, which is the most that Node's heap has by default. */
export const MAX_NODES = 1_000_000;
export const MAX_LINES = 2_000_000;
export const MAX_VALUES = 20_000_000;
/** The most that the plugin's `maxDepth` can be. */
export const MAX_LEVELS = 1000;

export function tooLarge(when = ''): BadInput {
  return new BadInput(`larger than ${MAX_MEGABYTES} MB${when}, which is the limit. Split it.`);
}

export function tooMany(line?: Place): BadInput {
  return new BadInput(`there are more than ${number(MAX_NODES)} nodes, which is the limit. Split the file.`, line);
}

/** Counting is quick, where parsing so many lines or values would take minutes, or all the memory. */
export function limitCount(text: string, character: string, most: number, what: string): void {
  let count = 0;
  for (let at = text.indexOf(character); at >= 0 && at < text.length - 1; at = text.indexOf(character, at + 1))
    if (++count > most) throw new BadInput(`there are more than ${number(most)} ${what}, which is the limit.`);
}

export function tooDeep(line: Place): BadInput {
  return new BadInput(`the nesting is deeper than ${number(MAX_LEVELS)} levels, which is the limit.`, line);
}
