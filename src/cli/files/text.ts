/** Turns a file's bytes into text. */

import { isUtf8 } from 'node:buffer';
import { createReadStream } from 'node:fs';
import { gunzipSync } from 'node:zlib';
import { BadCall, BadInput, MAX_BYTES, tooLarge } from './errors.js';

// Windows-1252, and how to tell it from damaged UTF-8 and from the code pages of other scripts.

/** The bytes from 0x80 to 0x9F. Node 20's own decoder takes Windows-1252 for Latin-1, which has control codes there. */
const UNLIKE_LATIN_1 = '€\x81‚ƒ„…†‡ˆ‰Š‹Œ\x8dŽ\x8f\x90‘’“”•–—˜™š›œ\x9džŸ';
const UNASSIGNED = /[\x81\x8d\x8f\x90\x9d]/;
const UTF8_LETTER = /[\xc2\xc3\xd0\xd1][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}/g;
/** What may follow a word: quotes, dashes, an ellipsis, a no-break space, and signs such as ® and ². */
const AFTER_A_WORD = /^.[‘’“”‹›«»–—…\xa0†‡®™©°¹²³]+$/;
const SIGNS = '‚„‘’“”‹›«»¡¿€£¥†‡•·®™©°¹²³¼½¾§±';
/** Bytes beyond ASCII that neither a space nor a dash parts, without the signs at either end. */
const RUN = new RegExp(`[^\\0-\\x7f\\xa0–—…${SIGNS}][^\\0-\\x7f\\xa0–—…]{2,40}[^\\0-\\x7f\\xa0–—…${SIGNS}]`, 'g');

function fromWindows1252(bytes: Buffer): string {
  return bytes.toString('latin1').replace(/[\x80-\x9f]/g, (byte) => UNLIKE_LATIN_1.charAt(byte.charCodeAt(0) - 0x80));
}

/**
 * Whether some bytes are a letter in UTF-8, and make no sense in Windows-1252. An accented letter before punctuation,
 * as at the end of "« Café »", is valid UTF-8 by chance. "Ã" ends a word only among capitals, as in "IRMÃ".
 */
function hasUtf8Letters(bytes: Buffer, text: string): boolean {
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
function findOtherScript(text: string): number {
  for (const { 0: run, index } of text.matchAll(RUN)) {
    const isInWord = /[A-Za-z]/.test(text.charAt(index - 1) + text.charAt(index + run.length));
    if (!(isInWord && /^[À-ÿ]{4}$/.test(run))) return index;
  }
  return text.search(UNASSIGNED);
}

// From a file to its text, whatever it is packed and encoded in.

const SAVE_AS_UTF8 = 'Save the file as UTF-8.';

/** The file's bytes, after gunzip. */
export async function readBytes(path: string): Promise<Buffer> {
  const chunks: Buffer[] = [];
  try {
    // A pipe has no size to ask for, so one byte more than the limit is read.
    for await (const chunk of createReadStream(path, { end: MAX_BYTES, highWaterMark: 2 ** 20 })) chunks.push(chunk);
  } catch (error) {
    const { code = '', message } = error as NodeJS.ErrnoException;
    const reason = { ENOENT: 'there is no such file', EISDIR: 'it is a folder' }[code] ?? message;
    throw new BadCall(`Cannot read ${path}: ${reason}.`);
  }
  const bytes = Buffer.concat(chunks);
  if (bytes.length > MAX_BYTES) throw tooLarge();
  return unpack(bytes);
}

function unpack(bytes: Buffer): Buffer {
  if (bytes.toString('hex', 0, 2) !== '1f8b') return bytes;
  try {
    return gunzipSync(bytes, { maxOutputLength: MAX_BYTES });
  } catch (error) {
    if (error instanceof RangeError) throw tooLarge(' after gunzip');
    throw new BadInput(`the gzip data is damaged (${(error as Error).message}).`);
  }
}

/** The line of a place in a text. */
export function lineAt(text: string, offset: number): number {
  let line = 1;
  for (let at = text.indexOf('\n'); at >= 0 && at < offset; at = text.indexOf('\n', at + 1)) line++;
  return line;
}

function utf16Of(bytes: Buffer): string | undefined {
  const start = bytes.toString('hex', 0, 4);
  if (/^fffe|^(?!00)..00(?!00)..00/.test(start)) return 'UTF-16LE';
  return /^feff|^00(?!00)..00(?!00)../.test(start) ? 'UTF-16BE' : undefined;
}

function decode(bytes: Buffer): { text: string; encoding: string } {
  const utf16 = utf16Of(bytes);
  if (utf16) {
    try {
      return { text: new TextDecoder(utf16, { fatal: true }).decode(bytes), encoding: utf16 };
    } catch {
      throw new BadInput(`not valid ${utf16}. ${SAVE_AS_UTF8}`);
    }
  }
  if (isUtf8(bytes)) return { text: bytes.toString(), encoding: 'UTF-8' };

  const text = fromWindows1252(bytes);
  if (/[^\P{Cc}\t\n\r\x80-\x9f]/u.test(text.slice(0, -1))) throw new BadInput('this is not a text file.');
  if (hasUtf8Letters(bytes, text)) {
    const asUtf8 = bytes.toString();
    throw new BadInput(
      `not valid UTF-8, as other lines are. ${SAVE_AS_UTF8}`,
      lineAt(asUtf8, asUtf8.indexOf('\ufffd')),
    );
  }
  const foreign = findOtherScript(text);
  if (foreign >= 0) throw new BadInput(`neither UTF-8 nor Windows-1252. ${SAVE_AS_UTF8}`, lineAt(text, foreign));
  return { text, encoding: 'Windows-1252' };
}

/** Every line of the text ends in a plain line feed. */
export function toText(bytes: Buffer): { text: string; encoding: string } {
  const { text, encoding } = decode(bytes);
  const nul = text.indexOf('\0');
  if (nul >= 0) throw new BadInput(`a NUL character has no place in text. ${SAVE_AS_UTF8}`, lineAt(text, nul));
  const withoutEndMark = text.endsWith('\x1a') ? text.slice(0, -1) : text;
  return { text: withoutEndMark.replace(/^\ufeff+/, '').replace(/\r\r?\n|\r/g, '\n'), encoding };
}

/** The lines that are not blank, untrimmed. */
export function* linesOf(text: string): Generator<{ content: string; line: number; offset: number }> {
  for (let offset = 0, line = 1; offset < text.length; line++) {
    const found = text.indexOf('\n', offset);
    const end = found < 0 ? text.length : found;
    const content = text.slice(offset, end);
    if (content.trim() !== '') yield { content, line, offset };
    offset = end + 1;
  }
}
