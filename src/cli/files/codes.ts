/**
 * The shape in which a row's parent is the row whose id is the longest prefix of its own. Each id stands for a span of
 * texts in sorted order: "31" for all that start with 31, and "31-33" for all from those with 31 to those with 33. The
 * parent has the narrowest span around a row's own, so one sort finds them all.
 */
import { type Entry, indexBy, type Link, type StoredNode } from './entries.js';
import { BadInput, NoHierarchy, type Place, placeInWords, quoted } from './errors.js';
import { type Flags, NO_SEPARATOR } from './flags.js';

/** What may join the parts of a code. */
const SEPARATORS = ['.', '-', '/', '_', ':', ' '];
const AFTER_ALL = '\uffff';

/** One that is only stored has no line. */
interface Code {
  readonly id: string;
  readonly line?: Place;
}

interface Span {
  readonly code: Code;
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
function sortable(code: string, separator: string, padded: boolean): string {
  const hasParts = separator !== NO_SEPARATOR;
  const parts = code.split(hasParts ? separator : '');
  const isFiller = (part: string) => part === '' || (padded && (/^0+$/.test(part) || SEPARATORS.includes(part)));
  while (parts.length > 1 && isFiller(parts.at(-1) as string)) parts.pop();
  return parts.map((part) => (hasParts ? String.fromCharCode(part.length) + part : part)).join('');
}

const compare = (a: string, b: string) => Number(a > b) - Number(a < b);

/** The parents, and the first two ids whose ranges overlap while neither holds the other. */
function parentsByCode(codes: readonly Code[], { separator = NO_SEPARATOR, padded = false }: Flags) {
  const spans = codes.map((code): Span => {
    const [from, to] = endsOf(code.id, separator);
    const start = sortable(from, separator, padded);
    return { code, from: start, to: (to === from ? start : sortable(to, separator, padded)) + AFTER_ALL };
  });
  // Without their zeros 11 and 110 are the same, and the shorter is the parent.
  spans.sort((a, b) => compare(a.from, b.from) || compare(b.to, a.to) || a.code.id.length - b.code.id.length);
  const parents = new Map<Code, Code>();
  const open: Span[] = [];
  let overlap: [Code, Code] | undefined;
  for (const span of spans) {
    let around = open.at(-1);
    for (; around && around.to < span.to; around = open.at(-1)) {
      if (around.to > span.from) overlap ??= span.code.line ? [span.code, around.code] : [around.code, span.code];
      open.pop();
    }
    if (around) parents.set(span.code, around.code);
    open.push(span);
  }
  return { parents, overlap };
}

type Parents = ReadonlyMap<Code, Code>;

const placeOf = (code: Code, parents: Parents) =>
  parents.has(code) ? `under ${quoted(parents.get(code)?.id as string)}` : 'a root';

/** "1100" is a root by its prefix, and under "1000" without the zeros. Only the user knows which is meant. */
function askAboutZeros(codes: readonly Code[], parents: Parents, flags: Flags): void {
  const padded = parentsByCode(codes, { ...flags, padded: true }).parents;
  const code = padded.size > parents.size && codes.find((each) => padded.has(each) && !parents.has(each));
  if (!code) return;
  const choice = `Pass --padded if zeros only fill the codes up, so that it is ${placeOf(code, padded)}, or else --no-padded.`;
  throw new BadInput(`${quoted(code.id)} need not be a root. ${choice}`, code.line);
}

/** "1.10" is under "1.1" by its prefix, and under "1" by whole parts. */
function askAboutSeparator(codes: readonly Code[], byPrefix: Parents, flags: Flags): void {
  for (const separator of SEPARATORS) {
    if (!codes.some(({ id }) => id.includes(separator))) continue;
    const byParts = parentsByCode(codes, { ...flags, separator }).parents;
    // A dash that joins no parts marks ranges.
    if (byParts.size === 0 && separator !== '.') continue;
    const code = codes.find((each) => each.line && byParts.get(each) !== byPrefix.get(each));
    if (!code) continue;
    throw new BadInput(
      `${quoted(code.id)} could be ${placeOf(code, byParts)} or ${placeOf(code, byPrefix)}. Pass --separator ` +
        `${quoted(separator)} for the first, where only whole parts count, or --separator ${NO_SEPARATOR} for the second.`,
      code.line,
    );
  }
}

export function linkByCodes(entries: readonly Entry[], stored: readonly StoredNode[], flags: Flags): Link[] {
  const inFile = indexBy(entries, 'id', ({ id }) => id);
  const others = new Set(stored.flatMap(({ id }) => (id === undefined || inFile.has(id) ? [] : id)));
  const codes = [...(entries as readonly Code[]), ...[...others].map((id) => ({ id }))];
  const { parents, overlap } = parentsByCode(codes, flags);
  if (flags.padded === undefined) askAboutZeros(codes, parents, flags);
  if (flags.separator === undefined) askAboutSeparator(codes, parents, flags);
  if (overlap?.[0].line) {
    const [{ id, line }, other] = overlap;
    const where = other.line ? `on ${placeInWords(other.line)}` : 'in the collection';
    throw new BadInput(`the range ${quoted(id)} overlaps ${quoted(other.id)} ${where}.`, line);
  }
  if (parents.size === 0)
    throw new NoHierarchy('no code starts with another, so --codes would make every node a root. Check --id.');
  return entries.map((entry) => ({ entry, ref: entry.id, parentRef: parents.get(entry as Code)?.id }));
}
