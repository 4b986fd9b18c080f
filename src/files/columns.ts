/** Which column is the id, the parent, the name or the path. */
import { BadInput } from './failure.js';
import type { Sheet } from './sheet.js';
import { listed, quoted } from './wording.js';

const ROLES = ['path', 'parent', 'id', 'name'] as const;
type Role = (typeof ROLES)[number];

/** The heading of each role. */
export type Columns = { [Name in Role]?: string | undefined };

export const DEFAULT_KEY = 'code';
export const PLAIN_PARENT = /^parent[ _-]?(id)?$/i;

/** Usual headings, as lower-case words. An earlier pattern wins over a later one. */
const USUAL: Record<Role, RegExp[]> = {
  path: [/^((full|category) ?)?path$|^breadcrumbs?$|^hierarchy$/],
  parent: [
    /^parent ?((unique|node|category) ?)?(id|code|key)$|^parent$|^pid$/,
    /^parent( |cat)|^manager ?id$|^reports ?to$/,
  ],
  id: [/^((unique|node|category|cat) ?)?(id|code|key)$|^(uid|uuid|identifier)$/, /^(?!parent).* (id|code)$/],
  name: [/^name$/, /^((node|category|display) ?name|title|label)$/, /^(?!parent).* name$|^(category|text|term)$/],
};

function wordsOf(heading: string): string {
  const spaced = heading.replace(/(\p{Ll})(\p{Lu})/gu, '$1 $2').replace(/[^\p{L}\p{N}]+/gu, ' ');
  return spaced.trim().toLowerCase();
}

export function candidates(role: Role, headings: readonly string[], named: Columns): string[] {
  const wanted = named[role];
  if (wanted !== undefined) {
    const isAlike = (heading: string) => heading.toLowerCase() === wanted.trim().toLowerCase();
    return headings.includes(wanted) ? [wanted] : headings.filter(isAlike);
  }
  const matches = USUAL[role].map((pattern) => headings.filter((heading) => pattern.test(wordsOf(heading))));
  return matches.find((some) => some.length > 0) ?? [];
}

/** The roles that a row of cells could fill, were it the header. */
export function rolesIn(cells: readonly string[], named: Columns): Role[] {
  return ROLES.filter((role) => candidates(role, cells, named).length > 0 || candidates(role, cells, {}).length > 0);
}

/** `print` starts with fixed columns, so the stored fields after them may be called anything. */
export function printedColumns({ headings, isNested }: Pick<Sheet, 'headings' | 'isNested'>): Columns | undefined {
  // JavaScript lists an object's numeric keys first, wherever they stood.
  const [id = '', ...rest] = headings.filter((heading) => !/^\d+$/.test(heading));
  if (id !== '_id' && id !== DEFAULT_KEY) return undefined;
  if (isNested) return rest[0] === 'name' ? { id, name: 'name' } : undefined;
  return rest[0] === 'parent' && rest[1] === 'name' ? { id, parent: 'parent', name: 'name' } : undefined;
}

export function chooseColumns(sheet: Sheet, named: Columns): Columns {
  const { headings, headingLine, isNested } = sheet;
  const refuse = (reason: string) => new BadInput(reason, headingLine);
  const known = `The columns are ${listed(headings)}.`;
  const printed = ROLES.every((role) => named[role] === undefined) && printedColumns(sheet);
  if (printed) return printed;

  const columns: Columns = {};
  const choose = (role: Role) => {
    const taken = ROLES.flatMap((other) => (other === role ? [] : [columns[other], named[other]]));
    const free = named[role] === undefined ? headings.filter((heading) => !taken.includes(heading)) : headings;
    const [heading, ...others] = candidates(role, free, named);
    if (others.length > 0)
      throw refuse(`${listed([heading as string, ...others])} could each be the ${role}. Choose one with --${role}.`);
    if (heading === undefined && named[role] !== undefined)
      throw refuse(`--${role} names ${quoted(named[role])}, which is not a column. ${known}`);
    if (heading !== undefined) columns[role] = heading;
  };

  // Nesting says who the parent is, but an export may say it once more.
  const repeatsParent = headings.some((heading) => PLAIN_PARENT.test(heading));
  if (named.path === undefined && (!isNested || repeatsParent || named.parent !== undefined)) choose('parent');
  if (named.path !== undefined || (columns.parent === undefined && !isNested)) choose('path');
  if (columns.parent === undefined && columns.path === undefined && !isNested)
    throw refuse(`no column is known as the parent or the path. Name one with --parent or --path. ${known}`);
  choose('id');
  if (columns.path !== undefined) return columns;
  choose('name');
  if (columns.name === undefined) throw refuse(`no column is known as the name. Name one with --name. ${known}`);
  // Without ids, the parent column can only hold names.
  return columns.id === undefined && !isNested ? { ...columns, id: columns.name } : columns;
}

export function describeColumns(columns: Columns): string {
  const roles = (['id', 'parent', 'name', 'path'] as const).filter((role) => columns[role] !== undefined);
  return roles.map((role) => `${quoted(columns[role] as string)} as the ${role}`).join(', ');
}
