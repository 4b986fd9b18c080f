/** From the text of JSON or JSON Lines to its values, with the place of each object. */
import { type JSONVisitor, printParseErrorCode, visit } from 'jsonc-parser';
import { BadInput, limitCount, MAX_LEVELS, MAX_NODES, MAX_VALUES, type Place, tooDeep, tooMany } from './errors.js';
import { toNumber } from './values.js';

/** A level takes an object and an array, and a node's own fields may nest too. */
const MOST_OPEN_BRACKETS = 2 * MAX_LEVELS + 100;
const MOST_BRACKETS = 6 * MAX_NODES;

/** An object or an array that is still being read. An array has no keys. */
interface Open {
  readonly place: Place;
  readonly keys: string[];
  readonly items: unknown[];
}

export function parseValues(text: string): { values: unknown[]; places: Map<unknown, Place> } {
  limitCount(text, ',', MAX_VALUES, 'values');
  const values: unknown[] = [];
  const places = new Map<unknown, Place>();
  const open: Open[] = [];
  let brackets = 0;
  // The parser reads one value, and counts from where that starts. JSON Lines has many.
  let [rest, firstLine] = [text, 1];
  let next: [string, number] | undefined = [rest, firstLine];

  const placeAt = (offset: number, line: number, column: number): Place => {
    const startsLine = rest.slice(offset - column, offset).trimStart() === '';
    return startsLine ? firstLine + line : `line ${firstLine + line}, column ${column + 1}`;
  };
  const add = (value: unknown) => void (open.at(-1)?.items ?? values).push(value);
  const begin = (offset: number, _: number, line: number, column: number) => {
    const place = placeAt(offset, line, column);
    if (open.push({ place, keys: [], items: [] }) > MOST_OPEN_BRACKETS) throw tooDeep(place);
    if (++brackets > MOST_BRACKETS) throw tooMany(place);
  };
  const visitor: JSONVisitor = {
    onObjectBegin: begin,
    onArrayBegin: begin,
    onObjectProperty: (key) => void open.at(-1)?.keys.push(key),
    onLiteralValue(value, offset, length) {
      const written = rest.slice(offset, offset + length);
      add(typeof value === 'number' && `${value}` !== written ? toNumber(written) : value);
    },
    onArrayEnd: () => add(open.pop()?.items),
    onObjectEnd() {
      const { place, keys, items } = open.pop() as Open;
      const object = Object.fromEntries(keys.map((key, index) => [key, items[index]]));
      places.set(object, place);
      add(object);
    },
    onError(code, offset, _, line, column) {
      const reason = printParseErrorCode(code);
      if (reason === 'EndOfFileExpected') next = [rest.slice(offset), firstLine + line];
      else {
        // A broken row of JSON Lines is noticed only on the line after it.
        const isRow = line > 0 && /^\{.*\n\{/.test(rest);
        const words = reason.replace(/\B[A-Z]/g, ' $&').toLowerCase();
        throw new BadInput(`not JSON: ${words}.`, isRow ? firstLine : placeAt(offset, line, column));
      }
    },
  };
  while (next) {
    [[rest, firstLine], next] = [next, undefined];
    visit(rest, visitor, { allowTrailingComma: true });
  }
  return { values, places };
}
