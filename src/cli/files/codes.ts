/**
 * The shape in which a row's parent is the row whose id is the longest prefix of its own. Each id stands for a span of
 * texts in sorted order: "31" for all that start with 31, and "31-33" for all from those with 31 to those with 33. The
 * parent has the narrowest span around a row's own, so one sort finds them all.
 */
import type { Entry, Link } from './entries.js';
import { BadInput, placeInWords, quoted } from './errors.js';
import { type Flags, NO_SEPARATOR } from './flags.js';

/** What may join the parts of a code. */
const SEPARATORS = ['.', '-', '/', '_', ':', ' '];
const AFTER_ALL = '\uffff';

interface Span {
  readonly entry: Entry;
  readonly from: string;
  readonly to: string;
}

/** The ends of a range such as "31-33" or "A00–B99". Any other id is both of its own ends. */
function endsOf(id: string, separator: string): [string, string] {
  const ends = separator === '-' ? [] : id.split(/[-–]/, 3).map((end) => end.trim());
  const [from = '', to = ''] = ends;
  const isRange = ends.length === 2 && from.length === to.length && from < to && ends.every((end) => /\d/.test(end));
  return isRange ? [from, to] : [id, id];
}

/** With its length in front of each part, only whole parts make a prefix. A separator at the end, as in "1.", is no part. */
function sortable(code: string, separator: string): string {
  if (separator === NO_SEPARATOR) return code;
  const parts = (code.endsWith(separator) ? code.slice(0, -separator.length) : code).split(separator);
  return parts.map((part) => String.fromCharCode(part.length) + part).join('');
}

const compare = (a: string, b: string) => Number(a > b) - Number(a < b);

/** The parents, and the first two ids whose ranges overlap while neither holds the other. */
export function parentsByCode(entries: readonly Entry[], separator: string) {
  const spans = entries.map((entry): Span => {
    const [from, to] = endsOf(entry.id as string, separator);
    return { entry, from: sortable(from, separator), to: sortable(to, separator) + AFTER_ALL };
  });
  spans.sort((a, b) => compare(a.from, b.from) || compare(b.to, a.to));
  const parents = new Map<Entry, Entry>();
  const open: Span[] = [];
  let overlap: [Entry, Entry] | undefined;
  for (const span of spans) {
    let around = open.at(-1);
    for (; around && around.to < span.to; around = open.at(-1)) {
      if (around.to > span.from) overlap ??= [span.entry, around.entry];
      open.pop();
    }
    if (around) parents.set(span.entry, around.entry);
    open.push(span);
  }
  return { parents, overlap };
}

/** "1.10" is under "1.1" by its prefix, and under "1" by whole parts. Only the user knows which is meant. */
function refuseDoubt(entries: readonly Entry[], byPrefix: ReadonlyMap<Entry, Entry>, flags: Flags): void {
  for (const separator of SEPARATORS) {
    if (!entries.some(({ id }) => id?.includes(separator))) continue;
    const byParts = parentsByCode(entries, separator).parents;
    // A dash that joins no parts marks ranges.
    if (byParts.size === 0 && separator !== '.') continue;
    const entry = entries.find((each) => byParts.get(each) !== byPrefix.get(each));
    if (!entry) continue;
    const id = quoted(entry.id as string);
    const [whole, any] = [byParts, byPrefix].map((parents) =>
      parents.has(entry) ? `under ${quoted(parents.get(entry)?.id as string)}` : 'a root',
    );
    throw new BadInput(`${id} could be ${whole} or ${any}. Choose with --separator.`, entry.line, [
      { condition: `If only whole parts count, so that ${id} is ${whole}`, flags: { ...flags, separator } },
      { condition: `If any prefix counts, so that ${id} is ${any}`, flags: { ...flags, separator: NO_SEPARATOR } },
    ]);
  }
}

export function linkByCodes(entries: readonly Entry[], flags: Flags): Link[] {
  const { parents, overlap } = parentsByCode(entries, flags.separator ?? NO_SEPARATOR);
  if (flags.separator === undefined) refuseDoubt(entries, parents, flags);
  if (overlap) {
    const [{ id = '', line }, other] = overlap;
    const message = `the range ${quoted(id)} overlaps ${quoted(other.id as string)} on ${placeInWords(other.line)}.`;
    throw new BadInput(message, line);
  }
  return entries.map((entry) => ({ entry, ref: entry.id, parentRef: parents.get(entry)?.id }));
}
