/** Which columns have a role, such as the id, the parent, the name or the path. */
import { BadInput, listed, NoHierarchy, quoted } from './errors.js';
import { type Columns, type Flags, flagOf, headingsIn, speakOfTable } from './flags.js';
import type { Sheet } from './sheet.js';

const ROLES = ['id', 'parent', 'parentPath', 'levelNumber', 'name', 'path'] as const;
type Role = (typeof ROLES)[number];

export const DEFAULT_KEY = 'code';
export const PLAIN_PARENT = /^parent[ _-]?(id)?$/i;

/** Usual headings, as lower-case words. An earlier pattern wins over a later one. */
const USUAL: Record<Role, RegExp[]> = {
  path: [/^((full|category) ?)?path$|^breadcrumbs?$|^hierarchy$/],
  parentPath: [],
  levelNumber: [],
  parent: [
    /^parent ?((unique|node|category) ?)?(id|code|key)$|^parent$|^pid$/,
    /^parent( |cat)|^manager ?id$|^reports ?to$/,
  ],
  id: [/^((unique|node|category|cat) ?)?(id|code|key)$|^(uid|uuid|identifier)$/, /^(?!parent).* (id|code)$/],
  name: [/^name$/, /^((node|category|display) ?name|title|label)$/, /^(?!parent).* name$|^(category|text|term)$/],
};

const LEVEL = /^(l|lvl?|level|tier|depth|cat|category( l| level)?) ?(\d+)( name)?$/;

function wordsOf(heading: string): string {
  const spaced = heading.replace(/(\p{Ll})(\p{Lu})/gu, '$1 $2').replace(/[^\p{L}\p{N}]+/gu, ' ');
  return spaced.trim().toLowerCase();
}

export function headingsLike(wanted: string, headings: readonly string[]): string[] {
  const plain = (heading: string) => heading.trim().replace(/\s+/g, ' ').toLowerCase();
  return headings.includes(wanted) ? [wanted] : headings.filter((heading) => plain(heading) === plain(wanted));
}

export function candidates(role: Role, headings: readonly string[], named: Columns): string[] {
  const wanted = named[role];
  if (wanted !== undefined) return headingsLike(wanted, headings);
  const matches = USUAL[role].map((pattern) => headings.filter((heading) => pattern.test(wordsOf(heading))));
  return matches.find((some) => some.length > 0) ?? [];
}

/** The roles that a row of cells could fill, were it the header. Each level counts as one. */
export function rolesIn(cells: readonly string[], named: Columns): string[] {
  const levels = named.levels?.filter((heading) => headingsLike(heading, cells).length > 0) ?? [];
  const numbered = cells.filter((cell) => LEVEL.test(wordsOf(cell)));
  return [
    ...ROLES.filter((role) => candidates(role, cells, named).length > 0 || candidates(role, cells, {}).length > 0),
    ...(levels.length > 0 || numbered.length < 2 ? levels : numbered).map(() => 'level'),
  ];
}

/** Whether a role says which node is under which. */
export const isHierarchical = (role: string) => role !== 'id' && role !== 'name';

/** `print` starts with fixed columns, so the stored fields after them may be called anything. */
export function printedColumns({ headings, isNested }: Pick<Sheet, 'headings' | 'isNested'>): Columns | undefined {
  // JavaScript lists an object's numeric keys first, wherever they stood.
  const [id = '', ...rest] = headings.filter((heading) => !/^\d+$/.test(heading));
  if (id !== '_id' && id !== DEFAULT_KEY) return undefined;
  if (isNested) return rest[0] === 'name' ? { id, name: 'name' } : undefined;
  return rest[0] === 'parent' && rest[1] === 'name' ? { id, parent: 'parent', name: 'name' } : undefined;
}

export const columnsInWords = ({ headings }: Sheet) => `The columns are ${listed(headings, 50)}.`;

export function chooseColumns(sheet: Sheet, flags: Flags): Columns {
  const { headings, headingLine, isNested, repeats } = sheet;
  const refuse = (reason: string) => new BadInput(reason, headingLine);
  const known = columnsInWords(sheet);
  const printed = !speakOfTable(flags) && !repeats?.size && printedColumns(sheet);
  if (printed) return printed;

  const columns: Columns = {};
  const one = (role: string, [heading, ...others]: string[], wanted: string | undefined) => {
    if (others.length > 0)
      throw refuse(
        `${listed([heading as string, ...others])} could each be the ${role}. Choose one with ${flagOf(role)}.`,
      );
    if (heading === undefined && wanted !== undefined)
      throw refuse(`${flagOf(role)} names ${quoted(wanted)}, which is not a column. ${known}`);
    return heading;
  };
  const choose = (role: Role, among = headings) => {
    const taken = [...headingsIn(columns), ...headingsIn({ ...flags, [role]: undefined })];
    const free = flags[role] === undefined ? among.filter((heading) => !taken.includes(heading)) : headings;
    const found = candidates(role, free, flags);
    const twins = flags[role] === undefined ? free.filter((each) => found.includes(repeats?.get(each) ?? '')) : [];
    const heading = one(role, [...new Set([...found, ...twins])], flags[role]);
    if (heading !== undefined) columns[role] = heading;
  };

  if (flags.levels) {
    columns.levels = flags.levels.map((wanted) => one('levels', headingsLike(wanted, headings), wanted) as string);
    // "Level 1 Code" is the id of one level, and not that of the row.
    const ofTheRow = headings.filter((heading) => USUAL.id[0]?.test(wordsOf(heading)));
    choose('id', ofTheRow);
    return columns;
  }
  if (flags.parentPath !== undefined) choose('parentPath');
  else if (flags.levelNumber !== undefined) choose('levelNumber');
  else if (!flags.codes) {
    // Nesting says who the parent is, but an export may say it once more.
    const repeatsParent = headings.some((heading) => PLAIN_PARENT.test(heading));
    if (flags.path === undefined && (!isNested || repeatsParent || flags.parent !== undefined)) choose('parent');
    if (flags.path !== undefined || (columns.parent === undefined && !isNested)) choose('path');
    if (columns.parent === undefined && columns.path === undefined && !isNested)
      throw new NoHierarchy(`no column is known as the parent or the path. ${known}`, headingLine);
  }
  choose('id');
  if (columns.path !== undefined) return columns;
  if (flags.codes && columns.id === undefined)
    throw refuse(`no column is known as the code. Name one with --id. ${known}`);
  choose('name');
  if (columns.name === undefined) throw refuse(`no column is known as the name. Name one with --name. ${known}`);
  // Without ids, the parent column can only hold names.
  const hasNamesAsIds = columns.id === undefined && columns.parent !== undefined && !isNested;
  return hasNamesAsIds ? { ...columns, id: columns.name } : columns;
}

export function describeColumns(columns: Columns): string {
  const inWords = (role: Role) =>
    `${quoted(columns[role] as string)} as the ${wordsOf(role).replace(' path', "'s path")}`;
  const roles = ROLES.filter((role) => columns[role] !== undefined).map(inWords);
  return [...roles, ...(columns.levels ? [`${listed(columns.levels)} as the levels`] : [])].join(', ');
}
