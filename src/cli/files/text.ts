/** Turns a file's bytes into text. */

import { createReadStream } from 'node:fs';
import { gunzipSync } from 'node:zlib';
// Node 20's own decoder takes Windows-1252 for Latin-1.
import { getBOMEncoding, labelToName, TextDecoder } from '@exodus/bytes/encoding.js';
import { BadCall, BadInput, MAX_BYTES, MAX_LINES, tooLarge } from './errors.js';

const NAME_THE_ENCODING =
  'Save the file as UTF-8, or name its encoding with --encoding, such as windows-1252, macintosh or utf-16le.';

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

const lineOf = (character: string, text: string) =>
  text.slice(0, text.indexOf(character)).split('\n', MAX_LINES).length;

/** Every line of the text ends in a plain line feed. */
export function toText(bytes: Buffer, label = 'utf-8'): { text: string; encoding: string } {
  const encoding = labelToName(getBOMEncoding(bytes) ?? label) ?? label;
  let text: string;
  try {
    text = new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    const line = lineOf('\ufffd', new TextDecoder(encoding).decode(bytes));
    throw new BadInput(`not valid ${encoding}. ${NAME_THE_ENCODING}`, line);
  }
  if (text.includes('\0'))
    throw new BadInput(`a NUL character has no place in text. ${NAME_THE_ENCODING}`, lineOf('\0', text));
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
