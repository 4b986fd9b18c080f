/** Reads a tree from JSON Lines of `{ id, parent, name }`, gzipped or not. */
import { readFileSync } from 'node:fs';
import { gunzipSync } from 'node:zlib';

export interface TreeRow {
  readonly id: string;
  readonly parent: string | null;
  readonly name: string;
}

/** Something that the user can put right. */
export class BadInput extends Error {}

function readBytes(file: string): Buffer {
  try {
    const bytes = readFileSync(file);
    return bytes[0] === 0x1f && bytes[1] === 0x8b ? gunzipSync(bytes) : bytes;
  } catch (error) {
    throw new BadInput(`Cannot read ${file}: ${(error as Error).message}`);
  }
}

function decode(file: string, bytes: Buffer): string {
  const encoding = { fffe: 'utf-16le', feff: 'utf-16be' }[bytes.toString('hex', 0, 2)] ?? 'utf-8';
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    const line =
      new TextDecoder(encoding)
        .decode(bytes)
        .split('\n')
        .findIndex((text) => text.includes('\ufffd')) + 1;
    throw new BadInput(`${file}, line ${line}: not valid ${encoding.toUpperCase()}. Save the file as UTF-8.`);
  }
}

function toId(value: unknown): string | undefined {
  return (typeof value === 'string' && value !== '') || Number.isSafeInteger(value) ? `${value}` : undefined;
}

/** The row, or what is wrong with it. */
function parseRow(text: string): TreeRow | string {
  let row: Record<string, unknown>;
  try {
    row = Object(JSON.parse(text));
  } catch {
    return 'not JSON. Each line must be one object, in UTF-8: {"id": "a", "parent": null, "name": "Books"}';
  }
  const id = toId(row.id);
  const parent = row.parent === null || row.parent === '' ? null : toId(row.parent);
  if (id === undefined) return '"id" must be a string or a whole number';
  if (parent === undefined) return '"parent" must be an id, or null for a root';
  return typeof row.name === 'string' ? { id, parent, name: row.name } : '"name" must be a string';
}

export function readTreeFile(file: string): { rows: TreeRow[]; lines: number[] } {
  const rows: TreeRow[] = [];
  const lineOf = new Map<string, number>();
  const refuse = (line: number | undefined, reason: string) => new BadInput(`${file}, line ${line}: ${reason}.`);
  for (const [index, text] of decode(file, readBytes(file))
    .split(/\r\n|\r|\n/)
    .entries()) {
    if (text.trim() === '') continue;
    const row = parseRow(text.trim());
    if (typeof row === 'string') throw refuse(index + 1, row);
    if (lineOf.has(row.id)) throw refuse(index + 1, `the id "${row.id}" is already on line ${lineOf.get(row.id)}`);
    lineOf.set(row.id, index + 1);
    rows.push(row);
  }
  if (rows.length === 0) throw new BadInput(`${file} has no rows.`);
  const orphan = rows.find(({ parent }) => parent !== null && !lineOf.has(parent));
  if (orphan) throw refuse(lineOf.get(orphan.id), `no row has the parent's id, "${orphan.parent}"`);
  return { rows, lines: [...lineOf.values()] };
}
