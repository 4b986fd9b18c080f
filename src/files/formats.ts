/** Tells a file's format from its content. The ending of its name only settles doubts. */

import type { Columns } from './columns.js';
import { BadInput } from './failure.js';
import { readJson } from './json.js';
import { limitCount, MAX_LINES } from './limits.js';
import { isComment, readPathList } from './path-list.js';
import type { Sheet } from './sheet.js';
import { findHeader, type Header, readTable } from './table.js';
import { linesOf } from './text.js';
import { quoted } from './wording.js';

/** A delimiter, an indent, or a character that nobody types. */
const NOT_A_NAME = /[,;|]|^ +\S|[^\P{C}\n]/mu;

/** Such as "School > Dress Code, House Name". */
const isPath = ({ cells: [first = ''], roles }: Header) =>
  first.includes(' > ') && !roles.includes('parent') && !roles.includes('path');

export function readSheet(path: string, text: string, named: Columns): Sheet {
  const ending = /\.(\w+)$/.exec(path.replace(/\.gz$/i, ''))?.[1]?.toLowerCase() ?? '';
  const [first] = linesOf(text);
  if (!first) throw new BadInput('the file is empty.');
  if (/^(json|jsonl|ndjson)$/.test(ending) || /^\s*(\{\s*["}]|\[\s*[{[\]"])/.test(text)) return readJson(text, named);
  if (/^\s*<[?!a-z]/i.test(first.content)) throw new BadInput('this is XML or HTML. Save it as CSV or JSON.');

  limitCount(text, '\n', MAX_LINES, 'lines');
  const mustBeTable = /^[ct]sv$/.test(ending) || Object.values(named).some((heading) => heading !== undefined);
  const header = findHeader(text, named);
  // A single known heading, such as "Category", may as well be the name of a root.
  const isPlainlyTable = header && header.roles.length > 1 && !isComment(header.cells[0] ?? '') && !isPath(header);
  if (header && (mustBeTable || isPlainlyTable)) return readTable(text, header);

  // With no ">" at all, only a bare list of names is a list of paths.
  const isPathList = text.includes('>') || (ending === 'txt' && text.includes('\n') && !NOT_A_NAME.test(text));
  if (isPathList && !mustBeTable) return readPathList(text);
  throw new BadInput(
    `${quoted(first.content)} is neither JSON, a path such as "A > B", nor a header such as "id,parent,name". ` +
      'Add a header, or name the columns with --id, --parent and --name, or --path.',
    first.line,
  );
}
