/** Tells a file's format from its content. The ending of its name only settles doubts. */
import { isHierarchical } from './columns.js';
import { type CsvStart, readCsv, startsOf } from './csv.js';
import { BadInput, limitCount, MAX_LINES, NoHierarchy, quoted } from './errors.js';
import { type Flags, speakOfTable } from './flags.js';
import { readJson } from './json.js';
import { readOutline } from './outline.js';
import { isComment, readPathList } from './path-list.js';
import type { Sheet } from './sheet.js';
import { findHeader, type Header } from './table.js';
import { linesOf, readBytes, toText } from './text.js';
import { isWorkbook, readWorkbook } from './workbook.js';

/** A delimiter, an indent, or a character that nobody types. */
const NOT_A_NAME = /[,;|]|^ +\S|[^\P{C}\n]/mu;

/** Such as "School > Dress Code, House Name", or the same words as an item of an outline. */
function isPathOrItem({ cells: [first = ''], roles, offset }: Header<CsvStart>, text: string): boolean {
  const isIndented = offset > 0 && /\s/.test(text.charAt(offset));
  return (isIndented || / > |^[-*+•] /.test(first)) && !roles.some(isHierarchical);
}

function fromText(text: string, ending: string, flags: Flags): Sheet {
  const [first] = linesOf(text);
  if (!first) throw new BadInput('the file is empty.');
  if (/^(json|jsonl|ndjson)$/.test(ending) || /^\s*(\{\s*["}]|\[\s*[{[\]"])/.test(text)) {
    if (flags.header) throw new BadInput('this is JSON, which names its own fields. Leave --header out.');
    return readJson(text, flags);
  }
  if (/^\s*<[?!a-z]/i.test(first.content) && !/^(md|markdown)$/.test(ending)) {
    const isOpml = /<opml[\s>]/i.test(text.slice(0, 2000));
    throw new BadInput(
      isOpml
        ? 'this is OPML. Save it as a Markdown list or as indented text.'
        : 'this is XML or HTML. Save it as CSV or JSON.',
    );
  }

  limitCount(text, '\n', MAX_LINES, 'lines');
  const mustBeTable = /^[ct]sv$/.test(ending) || speakOfTable(flags);
  const header = findHeader(startsOf(text), flags);
  const known = header?.roles.length ?? 0;
  // A single known heading, such as "Category", may as well be the name of a root.
  const isPlainlyTable = header && known > 1 && !isComment(header.cells[0] ?? '') && !isPathOrItem(header, text);
  if (header && (mustBeTable || isPlainlyTable)) return readCsv(text, header);

  if (!mustBeTable) {
    const outline = flags.separator === undefined && readOutline(text);
    if (outline) return outline;
    // With no separator at all, only a bare list of names is a list of paths.
    const isBareList = ending === 'txt' && text.includes('\n') && !NOT_A_NAME.test(text);
    if (flags.separator !== undefined || text.includes('>') || isBareList) return readPathList(text, flags.separator);
  }
  // No column of it has a role yet, so the message will list its headings.
  if (header && header.cells.length > 1) return readCsv(text, header);
  const neither = 'is neither JSON, a path such as "A > B", an outline, nor a header such as "id,parent,name"';
  throw new NoHierarchy(`${quoted(first.content)} ${neither}.`, first.line);
}

async function fromWorkbook(bytes: Buffer, flags: Flags): Promise<Sheet> {
  const { starts, readUnder } = await readWorkbook(bytes, flags.sheet);
  const header = findHeader(starts, flags);
  if (!header) throw new NoHierarchy('no row is a header such as "id, parent, name".');
  return readUnder(header);
}

export async function readSheet(path: string, flags: Flags): Promise<Sheet> {
  const bytes = await readBytes(path);
  if (isWorkbook(bytes)) return fromWorkbook(bytes, flags);
  if (flags.sheet !== undefined)
    throw new BadInput('this is no Excel workbook, so it has no sheets. Leave --sheet out.');
  const { text, encoding } = toText(bytes, flags.encoding);
  const sheet = fromText(text, /\.(\w+)$/.exec(path.replace(/\.gz$/i, ''))?.[1]?.toLowerCase() ?? '', flags);
  return { ...sheet, format: `${sheet.format} in ${encoding}` };
}
