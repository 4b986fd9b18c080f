import { BadInput } from '../failure.js';
import { number } from '../wording.js';

export const MAX_MEGABYTES = 128;
export const MAX_NODES = 2_000_000;
/** The most that the plugin's `maxDepth` can be. */
export const MAX_LEVELS = 1000;

export function tooMany(line?: number): BadInput {
  return new BadInput(`there are more than ${number(MAX_NODES)} nodes, which is the limit. Split the file.`, line);
}

export function tooDeep(line: number): BadInput {
  return new BadInput(`the nesting is deeper than ${number(MAX_LEVELS)} levels, which is the limit.`, line);
}
