/** What every format is read into, before the columns have roles. */

export type Fields = Record<string, unknown>;

export interface Row {
  readonly line: number;
  /** By heading. An empty cell has no entry. */
  readonly values: Fields;
  /** In nested JSON, the row that holds this one. */
  readonly above?: Row | undefined;
}

export interface Sheet {
  readonly format: 'CSV' | 'TSV' | 'JSON' | 'JSON Lines' | 'paths';
  readonly headings: readonly string[];
  readonly headingLine?: number | undefined;
  readonly rows: readonly Row[];
  readonly isNested?: boolean;
  /** What the user should know about how the file was read. */
  readonly notes?: readonly string[];
}

export function isFields(value: unknown): value is Fields {
  return typeof value === 'object' && value !== null && Object.getPrototypeOf(value) === Object.prototype;
}
