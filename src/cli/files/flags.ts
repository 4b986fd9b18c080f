/** What the user says about a file. Each is named after its option of the command line. */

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

export const speakOfTable = (flags: Flags) =>
  headingsIn(flags).length > 0 || flags.codes === true || flags.header !== undefined;
