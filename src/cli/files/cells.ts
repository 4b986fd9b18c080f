/**
 * Text in a CSV cell. What a spreadsheet would take for a formula gets an apostrophe in front. What a terminal would
 * obey, or a reader would trim, is spelt `_x001B_`, as in Excel's own files.
 */

/** A spreadsheet that splits at another delimiter ignores the quotes around a cell, and starts new cells inside it. */
const CELL_START = '(?<=^|[;|\\n])';
const FORMULA = `(?=['" ]*[=+\\-@＝＋－＠])`;
const NEEDS_APOSTROPHE = new RegExp(CELL_START + FORMULA, 'g');
const HAS_APOSTROPHE = new RegExp(`${CELL_START}'${FORMULA}`, 'g');
const NEEDS_SPELLING = /^\s|\s$|[^\P{Cc}\n]|_(?=x[\dA-F]{4})/gu;
const IS_SPELT = /[\s\p{Cc}_]/u;

export function toCell(text: string): string {
  const hex = (character: string) => character.charCodeAt(0).toString(16).toUpperCase().padStart(4, '0');
  return text.replace(NEEDS_APOSTROPHE, "'").replace(NEEDS_SPELLING, (character) => `_x${hex(character)}_`);
}

export function fromCell(cell: string): string {
  const text = cell.trim().replace(/_x([\dA-F]{4})_/g, (spelling, hex) => {
    const character = String.fromCharCode(Number.parseInt(hex, 16));
    return IS_SPELT.test(character) ? character : spelling;
  });
  return text.includes("'") ? text.replace(HAS_APOSTROPHE, '') : text;
}
