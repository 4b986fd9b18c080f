/** Text with one `A > B > C` a line. */
import { BadInput } from './errors.js';
import type { Row, Sheet } from './sheet.js';
import { linesOf } from './text.js';

/** "#1 Hits" is a name. */
const COMMENT = /^\s*(#(?!\d)|\/\/)/;
/** `12 - Books`, `ap-2 - Books`, or `gid://shop/ap : Books`. */
const ID_IN_FRONT = /^(?:((?=[^\s>\d]*\d)[^\s>]+)\s+[-–]|([^\s>]+)\s+:)\s+/;

export const isComment = (line: string) => COMMENT.test(line);

export function readPathList(text: string, separator = '>'): Sheet {
  const mayHaveIds = !['-', '–', ':'].includes(separator.trim());
  const lines: { path: string; line: number; front: RegExpExecArray | null }[] = [];
  for (const { content, line } of linesOf(text)) {
    if (isComment(content)) continue;
    const path = content.trim();
    if (path.includes('\t') && ![`\t${separator}`, `${separator}\t`].some((padded) => path.includes(padded)))
      throw new BadInput('this looks like a table. Name its columns with --id, --parent and --name, or --path.', line);
    lines.push({ path, line, front: mayHaveIds ? ID_IN_FRONT.exec(path) : null });
  }

  // A few lines such as "1914 - 1918 > Battles" start with a name.
  const plain = lines.filter(({ front }) => !front);
  const hasIds = plain.length <= lines.length / 2;
  if (hasIds && plain[0])
    throw new BadInput('no id is in front, as on other lines. Add one, or start a comment with "#".', plain[0].line);
  const rows = lines.map<Row>(({ path, line, front }) => ({
    line,
    values: hasIds && front ? { id: front[1] ?? front[2], path: path.slice(front[0].length) } : { path },
  }));
  return { format: 'paths', headings: hasIds ? ['id', 'path'] : ['path'], hasNoHeader: true, rows };
}
