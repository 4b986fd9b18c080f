/**
 * Text in a CSV cell. What a spreadsheet would take for a formula gets an apostrophe in front. What a terminal would
 * obey, or a reader would trim, is spelt `_x001B_`, as in Excel's own files.
 */

const FORMULA = /^'*[=+\-@＝＋－＠]/;
const NEEDS_SPELLING = /^\s|\s$|[^\P{Cc}\n]|_(?=x[\dA-F]{4})/gu;
const IS_SPELT = /[\s\p{Cc}_]/u;

export function toCell(text: string): string {
  const hex = (character: string) => character.charCodeAt(0).toString(16).toUpperCase().padStart(4, '0');
  return (FORMULA.test(text) ? "'" : '') + text.replace(NEEDS_SPELLING, (character) => `_x${hex(character)}_`);
}

export function fromCell(cell: string): string {
  const text = cell.trim();
  return (text.startsWith("'") && FORMULA.test(text) ? text.slice(1) : text).replace(
    /_x([\dA-F]{4})_/g,
    (spelling, hex) => {
      const character = String.fromCharCode(Number.parseInt(hex, 16));
      return IS_SPELT.test(character) ? character : spelling;
    },
  );
}
