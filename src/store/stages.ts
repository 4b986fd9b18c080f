/** What the stages of a pipeline do to the documents that pass through. */
import type { Fields } from './values.js';

const KEEPS_DOCUMENTS = ['$match', '$sort', '$limit', '$skip', '$sample', '$search', '$vectorSearch', '$geoNear'];

/** The paths that a stage changes, or undefined if it builds new documents. */
export function pathsChangedBy(stage: Fields): unknown[] | undefined {
  const [name = '', given] = Object.entries(stage)[0] ?? [];
  const body: Fields = Object(given);
  if (KEEPS_DOCUMENTS.includes(name)) return [];
  if (name === '$lookup' || name === '$graphLookup') return [body.as];
  if (name === '$unwind') return [`${body.path ?? given}`.slice(1), body.includeArrayIndex ?? []].flat();
  if (name === '$unset') return [given].flat();
  const isExclusion = name === '$project' && Object.values(body).every((flag) => flag === 0 || flag === false);
  return isExclusion || name === '$set' || name === '$addFields' ? Object.keys(body) : undefined;
}
