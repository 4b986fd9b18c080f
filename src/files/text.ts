/** From a file to its text, whatever it is packed and encoded in. */
import { isUtf8 } from 'node:buffer';
import { createReadStream } from 'node:fs';
import { gunzipSync } from 'node:zlib';
import iconv from 'iconv-lite';
import { BadCall, BadInput } from './failure.js';
import { MAX_MEGABYTES } from './limits.js';

const MAX_BYTES = MAX_MEGABYTES * 2 ** 20;
const SAVE_AS_UTF8 = 'Save the file as UTF-8.';
const UTF8_LETTER = /[\xc2-\xc3\xd0\xd1][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}/;
/** Western text has an accent here and there. Whole words of such bytes are Cyrillic, Greek or East Asian. */
const NOT_WESTERN = /[\x80-\x9f\xa1-\xff]{4}|[\x81\x8d\x8f\x90\x9d]/;

const tooLarge = (when = '') => new BadInput(`larger than ${MAX_MEGABYTES} MB${when}, which is the limit. Split it.`);

async function readBytes(path: string): Promise<Buffer> {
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
  return bytes;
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
  const start = bytes.toString('hex', 0, 4);
  if (start === '504b0304' || start === 'd0cf11e0')
    throw new BadInput('this is a workbook or a zip archive. Save the sheet as CSV, or unpack the archive.');
  const utf16 = utf16Of(bytes);
  if (utf16) {
    try {
      return { text: new TextDecoder(utf16, { fatal: true }).decode(bytes), encoding: utf16 };
    } catch {
      throw new BadInput(`not valid ${utf16}. ${SAVE_AS_UTF8}`);
    }
  }
  if (isUtf8(bytes)) return { text: bytes.toString(), encoding: 'UTF-8' };

  const raw = bytes.toString('latin1');
  if (/[^\P{Cc}\t\n\r\x80-\x9f]/u.test(raw.slice(0, -1))) throw new BadInput('this is not a text file.');
  if (UTF8_LETTER.test(raw)) {
    const text = bytes.toString();
    throw new BadInput(`not valid UTF-8, as other lines are. ${SAVE_AS_UTF8}`, lineAt(text, text.indexOf('\ufffd')));
  }
  const foreign = raw.search(NOT_WESTERN);
  if (foreign >= 0) throw new BadInput(`neither UTF-8 nor Windows-1252. ${SAVE_AS_UTF8}`, lineAt(raw, foreign));
  // Node 20's own decoder takes Windows-1252 for Latin-1, which has no € and no curly quotes.
  return { text: iconv.decode(bytes, 'windows-1252'), encoding: 'Windows-1252' };
}

/** Every line of the text ends in a plain line feed. */
export async function readText(path: string): Promise<{ text: string; encoding: string }> {
  const { text, encoding } = decode(unpack(await readBytes(path)));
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
