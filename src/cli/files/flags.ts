/** What the user says about a file. Each is named after its option of the command line. */

/** The heading of each column that has a role. */
export interface Columns {
  id?: string | undefined;
  parent?: string | undefined;
  name?: string | undefined;
  path?: string | undefined;
  parentPath?: string | undefined;
  /** From the roots downwards. */
  levels?: readonly string[] | undefined;
}

export interface Flags extends Columns {
  /** Whether a row's parent is the row whose id is the longest prefix of its own. */
  codes?: boolean | undefined;
  /** What joins the names of a path, or the parts of a code. */
  separator?: string | undefined;
  sheet?: string | undefined;
}

/** The separator of codes in which any prefix counts. */
export const NO_SEPARATOR = 'none';

export function headingsIn({ id, parent, name, path, parentPath, levels = [] }: Columns): string[] {
  return [id, parent, name, path, parentPath, ...levels].filter((heading) => heading !== undefined);
}

export const speakOfTable = (flags: Flags) => headingsIn(flags).length > 0 || flags.codes === true;
