/** What the user says about a file. Each is named after its option of the command line. */
import { BadCall } from './errors.js';

/** The heading of each column that has a role. */
export interface Columns {
  id?: string | undefined;
  parent?: string | undefined;
  name?: string | undefined;
  path?: string | undefined;
  parentPath?: string | undefined;
  levelNumber?: string | undefined;
  /** From the roots downwards. */
  levels?: readonly string[] | undefined;
}

export interface Flags extends Columns {
  /** Whether a row's parent is the row whose id is the longest prefix of its own. */
  codes?: boolean | undefined;
  /** Whether the zeros at the end of a code only fill it up, so that 1100 is under 1000. */
  padded?: boolean | undefined;
  /** Whether an empty level in front of a name stands for the name in the row above, or for no level. */
  emptyLevels?: 'repeat' | 'skip' | undefined;
  /** What joins the names of a path, or the parts of a code. */
  separator?: string | undefined;
  sheet?: string | undefined;
  /** The headings of a table that has no header. */
  header?: readonly string[] | undefined;
  encoding?: string | undefined;
}

/** The separator of codes in which any prefix counts. */
export const NO_SEPARATOR = 'none';

export function headingsIn({ id, parent, name, path, parentPath, levelNumber, levels = [] }: Columns): string[] {
  return [id, parent, name, path, parentPath, levelNumber, ...levels].filter((heading) => heading !== undefined);
}

export const flagOf = (name: string) => `--${name.replace(/[A-Z]/g, '-$&').toLowerCase()}`;

/** The flag of each shape, and those that make no sense beside it. A call has one shape at most. */
const SHAPES = {
  parent: ['separator'],
  path: ['name'],
  parentPath: [],
  levelNumber: ['separator'],
  levels: ['name', 'separator'],
  codes: [],
};

export function checkFlags(flags: Flags): void {
  const isGiven = (name: string) => flags[name as keyof Flags] !== undefined;
  const [shape, ...more] = (Object.keys(SHAPES) as (keyof typeof SHAPES)[]).filter(isGiven);
  const clash = shape && [...more, ...SHAPES[shape]].find(isGiven);
  if (shape && clash) throw new BadCall(`The option ${flagOf(shape)} cannot be used with ${flagOf(clash)}.`);
  if (isGiven('emptyLevels') && shape !== 'levels') throw new BadCall('The option --empty-levels is for --levels.');
  if (isGiven('padded') && shape !== 'codes')
    throw new BadCall('The options --padded and --no-padded are for --codes.');
}

export const speakOfTable = (flags: Flags) =>
  headingsIn(flags).length > 0 || flags.codes === true || flags.header !== undefined;
