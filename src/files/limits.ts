import { BadInput, type Place } from './failure.js';
import { number } from './wording.js';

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
