/** A Markdown list, or any text in which each node is indented under its parent. */
import { BadInput, counted, MAX_LEVELS, MAX_NODES, quoted, tooDeep, tooMany } from './errors.js';
import { isComment } from './path-list.js';
import type { Row, Sheet } from './sheet.js';
import { linesOf } from './text.js';

/** The lines that `print` and `tree` draw count as spaces. */
const INDENT = /^[\s│├└─]*/;
const BULLET = /^[-*+•◦▪](\s+|$)(\[[ xX]\]\s+)?/;
const NUMBER = /^\d+[.)]\s+/;
const DOTTED_NUMBER = /^\d+(\.\d+)+[.)]?\s+/;
const HEADING = /^(#{1,6})\s+/;
/** A rule, the underline of a title, a code fence or an HTML comment. */
const DECORATION = /^([-=*_][-=*_ ]{2,}|(```|~~~)+ ?\w*|<!--((?!-->).)*-->)$/;
const UNDERLINE = /^(={3,}|-{3,})\s*$/;
/** In a book's table of contents, the chapters before and after the numbered ones are links without a bullet. */
const LINK = /^\[[^\]]+\]\(.*\)$/;

interface Line {
  readonly line: number;
  readonly indent: string;
  readonly text: string;
  /** The bullet or the number of a list that the text starts with, or ''. */
  readonly marker: string;
  /** A Markdown heading has the number of its `#`, and holds all up to the next one of that rank. */
  rank?: number | undefined;
}

const isItem = ({ marker, text }: Line) => marker !== '' || LINK.test(text);

function linesIn(text: string): Line[] {
  const lines: Line[] = [];
  for (const { content, line } of linesOf(text)) {
    const indent = INDENT.exec(content)?.[0] ?? '';
    const rest = content.slice(indent.length).trim();
    const above = lines.at(-1);
    if (above?.line === line - 1 && !above.indent && !isItem(above) && UNDERLINE.test(content))
      above.rank ??= rest.startsWith('=') ? 1 : 2;
    if (rest === '' || DECORATION.test(rest)) continue;
    const marker = (BULLET.exec(rest) ?? NUMBER.exec(rest) ?? (indent ? DOTTED_NUMBER.exec(rest) : null))?.[0] ?? '';
    lines.push({
      line,
      indent: indent.replace(/[^\t]/g, ' '),
      text: rest,
      marker,
      rank: HEADING.exec(rest)?.[1]?.length,
    });
  }
  return lines;
}

const isList = (lines: readonly Line[]) => 2 * lines.filter(isItem).length >= lines.length;

/** A list of paths and a table may have spaces in front of some lines too. */
function isOutline(lines: readonly Line[]): boolean {
  const paths = lines.filter(({ text }) => text.includes('>'));
  const isIndented = lines.some(({ indent }) => indent !== lines[0]?.indent);
  const hasFewPaths = 2 * paths.length <= lines.length;
  if (lines.length > 0 && isList(lines)) return isIndented || hasFewPaths;
  const roots = new Set(lines.map(({ text }) => text));
  return (
    isIndented &&
    hasFewPaths &&
    !paths.some(({ text }) => text.includes(' > ') && roots.has(text.slice(0, text.indexOf(' > ')))) &&
    ![',', ';', '|', '\t'].some((delimiter) => lines.every(({ text }) => text.includes(delimiter))) &&
    !lines[0]?.text.includes('\t')
  );
}

/** Where most lines have a marker, the others are headings, comments, or parents that stand left of all markers. */
function itemsOfList(all: readonly Line[]): Line[] {
  const marked = all.filter(isItem);
  const start = marked[0]?.line ?? 0;
  const margin = marked.reduce((least, { indent }) => Math.min(least, indent.length), Number.POSITIVE_INFINITY);
  const headings = all.filter(({ rank }) => rank);
  const [first, ...later] = headings;
  const isTitle = later.every((other) => Number(other.rank) > Number(first?.rank));
  const hasSections = headings.some(({ line }) => line > start);

  return all.flatMap((each): Line[] => {
    const { line, indent, text, marker, rank } = each;
    if (rank) {
      const isNode = hasSections && !(each === first && isTitle && line < start);
      return isNode ? [{ ...each, text: text.replace(HEADING, '') }] : [];
    }
    if (isItem(each)) return [{ ...each, text: text.slice(marker.length) }];
    if (isComment(text)) return [];
    if (indent.length < margin) return [each];
    const otherwise = line < start ? 'put "# " in front if it is a title' : 'join it to the line above';
    throw new BadInput(`${quoted(text)} is no item of the list. Give it a bullet, or ${otherwise}.`, line);
  });
}

/** With no markers, only an empty line sets a title apart, and the same may stand after a root that has no children. */
function itemsOfPlainText(lines: readonly Line[], all: readonly Line[]): Line[] {
  const gaps = all.filter(({ line }, index) => index > 0 && line > (all[index - 1]?.line ?? 0) + 1);
  const above = lines.filter(({ line }) => gaps.length === 1 && line < (gaps[0]?.line ?? 0));
  if (above[0] && above.every(({ indent }) => indent === above[0]?.indent)) {
    const advice = 'Put "# " in front of a title, or remove the empty line.';
    throw new BadInput(`${quoted(above[0].text)} could be a title or a root. ${advice}`, above[0].line);
  }
  return lines.map((each) => ({ ...each, rank: undefined, text: each.text.replace(BULLET, '') }));
}

function nest(items: readonly Line[]): Row[] {
  const open: { item: Line; row: Row }[] = [];
  const holds = (above: Line, item: Line) => {
    if (above.rank || item.rank) return (above.rank ?? Number.POSITIVE_INFINITY) < (item.rank ?? Number.MAX_VALUE);
    if (!item.indent.startsWith(above.indent) && !above.indent.startsWith(item.indent))
      throw new BadInput(`this line and line ${above.line} mix tabs and spaces. Indent with one of them.`, item.line);
    return above.indent.length < item.indent.length;
  };
  return items.map((item, index) => {
    const { line, text, indent, rank } = item;
    if (index >= MAX_NODES) throw tooMany(line);
    if (text === '') throw new BadInput('the item has no name.', line);
    let sibling: Line | undefined;
    for (let top = open.at(-1); top && !holds(top.item, item); top = open.at(-1)) sibling = open.pop()?.item;
    if (sibling && !rank && sibling.indent !== indent)
      throw new BadInput(`the indent is less than on line ${sibling.line}, and matches no level above it.`, line);
    const row = { line, values: { name: text }, above: open.at(-1)?.row };
    if (open.push({ item, row }) > MAX_LEVELS) throw tooDeep(line);
    return row;
  });
}

/** The outline, or undefined if the text is none. */
export function readOutline(text: string): Sheet | undefined {
  if (!/^([^\S\n]|[│├└]|[-*+•◦▪]\s|\d+[.)]\s|\[)/m.test(text)) return undefined;
  const all = linesIn(text);
  const lines = all.filter(({ text }) => !isComment(text));
  if (!isOutline(lines)) return undefined;
  const rows = nest(isList(lines) ? itemsOfList(all) : itemsOfPlainText(lines, all));
  const skipped = all.length - rows.length;
  const notes = skipped > 0 ? [`Left out ${counted(skipped, 'line')} of headings or comments.`] : [];
  return { format: 'an outline', headings: ['name'], hasNoHeader: true, rows, isNested: true, notes };
}
