/** What every format is read into, before the columns have roles. */
import type { Place } from './errors.js';

export type Fields = Record<string, unknown>;

export interface Row {
  readonly line: Place;
  /** By heading. An empty cell has no entry. */
  readonly values: Fields;
  /** In nested JSON or an outline, the row that holds this one. */
  readonly above?: Row | undefined;
}

export interface Sheet {
  /** What was read, such as "CSV". */
  readonly format: string;
  readonly headings: readonly string[];
  /** A repeated heading gets a number. This has the heading as it is written, by that with the number. */
  readonly repeats?: ReadonlyMap<string, string>;
  /** Whether the headings are the reader's own, because the format has none. */
  readonly hasNoHeader?: boolean;
  readonly headingLine?: number | undefined;
  readonly rows: readonly Row[];
  readonly isNested?: boolean;
  /** What the user should know about how the file was read. */
  readonly notes?: readonly string[];
}

export function isFields(value: unknown): value is Fields {
  return typeof value === 'object' && value !== null && Object.getPrototypeOf(value) === Object.prototype;
}
