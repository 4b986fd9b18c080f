/** Adds to a query's final projection what the plugin cannot do without. */
import { PATH, SORT_KEY } from '../store/place.js';
import { type Fields, isPlainObject, isWithin } from '../store/values.js';
import { type AnyModel, virtualsOf } from './internals/index.js';
import { settingsOf } from './settings.js';

/** Selecting or populating a link needs the field that it starts from. */
export function withLocalFields(model: AnyModel, projection: Fields): Fields {
  const { parentField } = settingsOf(model);
  const needsPath =
    projection.ancestors &&
    virtualsOf(model.schema).ancestors?.options.localField === PATH &&
    !Object.keys(projection).some((selected) => isWithin(PATH, selected));
  return { ...(projection.parent ? { [parentField]: 1 } : {}), ...(needsPath ? { [PATH]: 1 } : {}), ...projection };
}

function dotted(projection: Fields, prefix = ''): [string, unknown][] {
  return Object.entries(projection).flatMap(([name, value]) =>
    isPlainObject(value) && /^[^$]/.test(Object.keys(value)[0] ?? '')
      ? dotted(value, `${prefix}${name}.`)
      : [[prefix + name, value]],
  );
}

const BESIDE_SORT_KEY = ['path', 'depth', 'nv', 'dv', 'snv', 'sdv', 'nvDivDv', 'childCount', 'stamp'];

/** Whether a selection, in any of Mongoose's spellings, leaves out `treeInfo` as a whole. */
export function excludesTreeInfo(select: unknown): boolean {
  if (isPlainObject(select)) return select.treeInfo === 0 || select.treeInfo === false;
  return [select ?? []].flat().some((names) => `${names}`.split(/\s+/).includes('-treeInfo'));
}

/** Nesting goes by sort key, which neither populating nor a string id's collation can disturb. */
export function withIdAndSortKey(projection: Fields): Fields {
  // Until the query runs, a name may still have Mongoose's "-" or "+" in front.
  const given = dotted(projection).map(([name, value]): [string, unknown] =>
    name.startsWith('-') ? [name.slice(1), 0] : [name, value],
  );
  const isNeeded = (name: string) => name === '_id' || isWithin(SORT_KEY, name);
  // Beside exclusions, `_id: 1` includes nothing.
  const excludes = given.some(([name, value]) => !value && name !== '_id');
  const fields = given.filter(([name, value]) => (value ? !(excludes && name === '_id') : !isNeeded(name)));
  const included = fields.filter(
    ([name, value]) => value && !name.startsWith('+') && !['$slice', '$meta'].some((each) => each in Object(value)),
  );
  if (included.length === 0 && given.some(([name, value]) => name === 'treeInfo' && !value))
    for (const field of BESIDE_SORT_KEY) fields.push([`treeInfo.${field}`, 0]);
  const lacksKey = included.length > 0 && !included.some(([name]) => isWithin(SORT_KEY, name));
  return Object.fromEntries(lacksKey ? [...fields, [SORT_KEY, 1]] : fields);
}
