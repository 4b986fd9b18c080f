/** Windows-1252, and how to tell it from damaged UTF-8 and from the code pages of other scripts. */
import { isUtf8 } from 'node:buffer';

/** The bytes from 0x80 to 0x9F. Node 20's own decoder takes Windows-1252 for Latin-1, which has control codes there. */
const UNLIKE_LATIN_1 = '€\x81‚ƒ„…†‡ˆ‰Š‹Œ\x8dŽ\x8f\x90‘’“”•–—˜™š›œ\x9džŸ';
const UNASSIGNED = /[\x81\x8d\x8f\x90\x9d]/;
const UTF8_LETTER = /[\xc2\xc3\xd0\xd1][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}/g;
/** What may follow a word: quotes, dashes, an ellipsis, a no-break space, and signs such as ® and ². */
const AFTER_A_WORD = /^.[‘’“”‹›«»–—…\xa0†‡®™©°¹²³]+$/;
const SIGNS = '‚„‘’“”‹›«»¡¿€£¥†‡•·®™©°¹²³¼½¾§±';
/** Bytes beyond ASCII that neither a space nor a dash parts, without the signs at either end. */
const RUN = new RegExp(`[^\\0-\\x7f\\xa0–—…${SIGNS}][^\\0-\\x7f\\xa0–—…]{2,40}[^\\0-\\x7f\\xa0–—…${SIGNS}]`, 'g');

export function fromWindows1252(bytes: Buffer): string {
  return bytes.toString('latin1').replace(/[\x80-\x9f]/g, (byte) => UNLIKE_LATIN_1.charAt(byte.charCodeAt(0) - 0x80));
}

/**
 * Whether some bytes are a letter in UTF-8, and make no sense in Windows-1252. An accented letter before punctuation,
 * as at the end of "« Café »", is valid UTF-8 by chance. "Ã" ends a word only among capitals, as in "IRMÃ".
 */
export function hasUtf8Letters(bytes: Buffer, text: string): boolean {
  for (const { 0: found, index } of bytes.toString('latin1').matchAll(UTF8_LETTER)) {
    const end = index + found.length;
    const endsCapitals = /[A-ZÀ-Þ]/.test(text.charAt(index - 1)) && !/[A-Za-z]/.test(text.charAt(end));
    const isWestern = AFTER_A_WORD.test(text.slice(index, end)) && (found.length > 2 || endsCapitals);
    if (!isWestern && isUtf8(bytes.subarray(index, end))) return true;
  }
  return false;
}

/**
 * The offset of the first word that is not Western, or -1. Western text has an accent here and there, and at most a few
 * in a row inside a word, as in "jäääär". Whole words of such bytes are Cyrillic, Greek or East Asian.
 */
export function findOtherScript(text: string): number {
  for (const { 0: run, index } of text.matchAll(RUN)) {
    const isInWord = /[A-Za-z]/.test(text.charAt(index - 1) + text.charAt(index + run.length));
    if (!(isInWord && /^[À-ÿ]{4}$/.test(run))) return index;
  }
  return text.search(UNASSIGNED);
}
