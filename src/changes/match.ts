import { type Reader, WHOLE_ROWS } from '../store/reader.js';
import type { Row } from '../store/values.js';

/** The caller's filter, with the options that decide what it matches. */
export interface Match {
  readonly filter: Row;
  readonly many: boolean;
  readonly options: Row;
  /** Whether the change needs more of a node than its place. */
  readonly needsWholeRows?: boolean;
}

export function findMatches(reader: Reader, { filter, many, options, needsWholeRows }: Match): Promise<Row[]> {
  const { collation, hint, sort } = options;
  const projection = needsWholeRows ? WHOLE_ROWS : {};
  return reader.rows(filter, { ...projection, collation, hint, let: options.let, ...(!many && { sort, limit: 1 }) });
}

/** The filter stays, because a positional update needs it, and so does a write that depends on a version. */
export function narrowed(filter: Row, condition: Row): Row {
  return { ...filter, $and: [...(filter.$and ?? []), condition] };
}

export function matchingNothing(filter: Row): Row {
  return narrowed(filter, { _id: { $exists: false } });
}
