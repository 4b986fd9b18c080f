/** From the text of JSON or JSON Lines to its values, with the line of each object. */
import { randomUUID } from 'node:crypto';
import {
  BadInput,
  limitCount,
  MAX_LEVELS,
  MAX_NODES,
  MAX_VALUES,
  type Place,
  quoted,
  tooDeep,
  tooMany,
  visible,
} from './errors.js';
import { isFields } from './sheet.js';
import { lineAt } from './text.js';
import { toNumber } from './values.js';

/** A level takes an object and an array, and a node's own fields may nest too. */
const MOST_OPEN_BRACKETS = 2 * MAX_LEVELS + 100;
const MOST_BRACKETS = 6 * MAX_NODES;

interface Piece {
  readonly source: string;
  readonly start: number;
  readonly line: number;
  /** The line of each `{`. */
  readonly objectLines: number[];
}

const LONG_LINE = 200;

/** The line of an offset, with its column if the line is long, or is all of the text. */
function placeAt(text: string, offset: number): Place {
  const [start, next] = [text.lastIndexOf('\n', offset - 1) + 1, text.indexOf('\n', offset)];
  const length = (next < 0 ? text.length : next) - start;
  const line = lineAt(text, offset);
  return length > LONG_LINE || length >= text.trimEnd().length ? `line ${line}, column ${offset - start + 1}` : line;
}

/** Cuts the text into its top-level values. `JSON.parse` would know no lines, and no limits. */
function* piecesOf(text: string): Generator<Piece> {
  let [line, depth, brackets, start, startLine] = [1, 0, 0, 0, 1];
  let objectLines: number[] = [];
  let isInString = false;
  let comma = -1;
  for (let at = 0; at < text.length; at++) {
    const character = text.charAt(at);
    if (!isInString && character > ' ') {
      if (comma >= 0 && character === ']')
        throw new BadInput('not JSON: a comma follows the last item.', placeAt(text, comma));
      comma = character === ',' ? at : -1;
    }
    if (character === '\n') {
      line++;
      isInString = false;
    } else if (isInString) {
      if (character === '\\') at++;
      else if (character === '"') isInString = false;
    } else if (character === '{' || character === '[') {
      if (depth === 0) [start, startLine, objectLines] = [at, line, []];
      if (++depth > MOST_OPEN_BRACKETS) throw tooDeep(line);
      if (++brackets > MOST_BRACKETS) throw tooMany(line);
      if (character === '{') objectLines.push(line);
    } else if (depth === 0) {
      if (/\S/.test(character))
        throw new BadInput(`not JSON: ${quoted(character)} is outside any object.`, placeAt(text, at));
    } else if (character === '"') isInString = true;
    else if ((character === '}' || character === ']') && --depth === 0)
      yield { source: text.slice(start, at + 1), start, line: startLine, objectLines };
  }
  if (depth > 0) yield { source: text.slice(start), start, line: startLine, objectLines };
}

/** As `JSON.parse`, but a whole number that a double would round becomes a Long. */
function parseExactly(source: string): unknown {
  const parsed: unknown = JSON.parse(source);
  if (!/[:,[]\s*-?\d{16}/.test(source)) return parsed;
  const mark = randomUUID();
  let isInString = false;
  const marked = source.replace(/\\.|"|-?\d[\d.eE+-]*/g, (token) => {
    if (token === '"') isInString = !isInString;
    return !isInString && /^-?\d{16,19}$/.test(token) && `${Number(token)}` !== token ? `"${mark}${token}"` : token;
  });
  return JSON.parse(marked, (_, value) =>
    typeof value === 'string' && value.startsWith(mark) ? toNumber(value.slice(mark.length)) : value,
  );
}

function parsePiece(text: string, { source, start, line }: Piece, isFirst: boolean): unknown {
  try {
    return parseExactly(source);
  } catch (error) {
    const [reason = '', position] = (error as Error).message.split(/(?: in JSON)? at position (\d+)/);
    // A broken row of JSON Lines is noticed only on the line after it.
    const isRow = !isFirst || /^\{.*\n\{/.test(source);
    const within = position === undefined ? undefined : placeAt(text, start + Number(position));
    throw new BadInput(`not JSON: ${visible(reason.replace(/\s+/g, ' '))}.`, isRow ? line : within);
  }
}

function noteLines(value: unknown, lines: Iterator<number>, lineOf: Map<unknown, number>): void {
  if (!isFields(value) && !Array.isArray(value)) return;
  if (!Array.isArray(value)) lineOf.set(value, lines.next().value);
  for (const inner of Object.values(value)) noteLines(inner, lines, lineOf);
}

export function parseValues(text: string): { values: unknown[]; lineOf: Map<unknown, number> } {
  limitCount(text, ',', MAX_VALUES, 'values');
  const lineOf = new Map<unknown, number>();
  const values: unknown[] = [];
  for (const piece of piecesOf(text)) {
    const value = parsePiece(text, piece, values.length === 0);
    noteLines(value, piece.objectLines.values(), lineOf);
    values.push(value);
  }
  return { values, lineOf };
}
