/** The commands and their options, and what becomes of an error. */
import { TextDecoder } from '@exodus/bytes/encoding.js';
import { Command, CommanderError, InvalidArgumentError, Option } from 'commander';
import { parse } from 'csv-parse/sync';
import type { Connection } from 'mongoose';
import { TreeError } from '../index.js';
import { importFile } from './commands/import.js';
import { FORMATS, print } from './commands/print.js';
import { inCommandWords, rebuild, verify } from './commands/repair.js';
import { checkUri, connect } from './database/connect.js';
import { PLAIN_TYPES } from './database/types.js';
import { CliError, MAX_LEVELS, MAX_MEGABYTES, MAX_NODES, NoHierarchy, number } from './files/errors.js';
import { checkFlags, NO_SEPARATOR } from './files/flags.js';
import { type TypeOption, wordFor } from './import/casting.js';
import { type Streams, Terminal } from './terminal.js';

export interface Host extends Streams {
  readonly env: Readonly<Record<string, string | undefined>>;
}

type Work<Options> = (connection: Connection, options: Options, terminal: Terminal) => Promise<number>;

const OVERVIEW = `
Every command takes --collection NAME, and --uri URI unless MONGODB_URI is set.
"COMMAND --help" lists its other options.

Examples:
  export MONGODB_URI=mongodb://127.0.0.1/shop
  npx mongoose-rational-tree import categories.csv --collection categories
  npx mongoose-rational-tree print --collection categories --depth 2
  npx mongoose-rational-tree verify --collection menus --scope shop=7

Exit status: 0 for success, 1 for problems found or input refused, 2 for a
wrong call or no connection.`;

const SHAPES = `A table gives the hierarchy in one of these ways:

  Header          A row           Flags
  id,parent,name  2,1,Poetry      none, or --id id --parent parent --name name
  path            Books > Poetry  none, or --path path --separator ">"
  L1,L2           Books,Poetry    --levels L1,L2
  code,name       1.1,Poetry      --codes
  name,under      Odes,Books/Old  --parent-path under --separator /
  level,name      2,Poetry        --level-number level

If the file has no header, name its columns, as in --header id,parent,name.
For a plain list of paths, name what joins the names, as in --separator /.`;

const FILES = `
The file is a table with a header (CSV, TSV or an .xlsx workbook), JSON (flat
rows or nested "children"), JSON Lines, text with one "A > B > C" path a line,
or an indented outline such as a Markdown list. It may be gzipped.

${SHAPES}

Columns are known by their usual headings. The name is stored as "name", and
other columns under their headings. Nodes are matched by their ids, or by name
if the file has none, so a second run changes nothing. No schema of your
application's applies. Limits: ${MAX_MEGABYTES} MB unpacked, ${number(MAX_NODES)} nodes, ${number(MAX_LEVELS)} levels.`;

const collect = (value: string, earlier: string[] = []) => [...earlier, value];

function someText(value: string): string {
  if (value.trim() === '') throw new InvalidArgumentError('It must not be empty.');
  return value;
}

function levels(value: string): number {
  if (!/^[1-9]\d*$/.test(value)) throw new InvalidArgumentError('It must be a whole number from 1.');
  return Number(value);
}

/** A line of CSV, so that a heading with a comma can stand in quotes. */
function headings(value: string): string[] {
  try {
    return parse(someText(value), { trim: true, relax_quotes: true }).flat();
  } catch {
    throw new InvalidArgumentError('It must list headings, as in id,parent,name.');
  }
}

function levelHeadings(value: string): string[] {
  const list = headings(value);
  const distinct = new Set(list.map((heading) => heading.toLowerCase()));
  if (distinct.has('') || distinct.size < list.length)
    throw new InvalidArgumentError('It must list different headings, as in L1,L2,L3.');
  return list;
}

function encoding(label: string): string {
  try {
    return new TextDecoder(label).encoding;
  } catch {
    throw new InvalidArgumentError('It must be a name such as windows-1250, macintosh, shift_jis or utf-16le.');
  }
}

const TYPE_WORDS = PLAIN_TYPES.map(wordFor).join(', ');

function typeOption(value: string, earlier: TypeOption[] = []): TypeOption[] {
  const [, column, word = ''] = /^(.+)=(\w+)$/s.exec(value) ?? [];
  const type = PLAIN_TYPES.find((each) => wordFor(each).toLowerCase() === word.toLowerCase());
  if (!column || !type) throw new InvalidArgumentError(`It must be COLUMN=TYPE, with one of ${TYPE_WORDS}.`);
  return [...earlier, [column, type]];
}

function separator(value: string): string {
  if (value === '') throw new InvalidArgumentError(`It must not be empty. For codes without one, say ${NO_SEPARATOR}.`);
  return value;
}

function exitCodeOf(error: unknown): number {
  if (error instanceof CliError) return error.exitCode;
  if (error instanceof TreeError) return error.code === 'TREE_INVALID_OPTION' ? 2 : 1;
  const { name, codeName } = Object(error);
  const isUnreachable = /Network|Selection|Topology|NotConnected|PoolCleared/.test(name);
  return isUnreachable || /InvalidArgument/.test(name) || /Unauthorized|InvalidNamespace/.test(codeName) ? 2 : 1;
}

/** Runs one call of the command line, and returns its exit status. */
export async function run(args: readonly string[], host: Host): Promise<number> {
  const terminal = new Terminal(host);
  let status = 0;
  const program = new Command('mongoose-rational-tree')
    .description('Checks, repairs, prints and imports the trees in a MongoDB collection.')
    .addHelpText('after', OVERVIEW)
    .exitOverride()
    .configureOutput({
      writeOut: (text) => host.stdout.write(text),
      writeErr: (text) => host.stderr.write(text),
      outputError: (text) => terminal.note(text.trim().replace(/\n/g, ' ')),
    });

  const command = <Options>(usage: string, summary: string, work: Work<Options>) =>
    program
      .command(usage)
      .description(summary)
      .optionsGroup('Which tree:')
      .requiredOption('--collection <name>', 'the collection that holds the nodes (required)', someText)
      .option('--uri <uri>', 'the connection string, with the database (default: $MONGODB_URI)')
      .option('--scope <field=value>', 'picks a tree, such as shop=7; repeat it for each scope field', collect)
      .option('--parent-field <field>', 'the parent id, for a collection with no tree indexes yet', someText)
      .option('--scope-field <field>', 'a field that splits such a collection into trees; may be repeated', collect)
      .optionsGroup('Options:')
      .action(async function (this: Command) {
        const options = this.opts();
        const uri = checkUri(options.uri ?? host.env.MONGODB_URI);
        const writes = this.name() === 'import' || this.name() === 'rebuild';
        const connection = await connect(uri, { monitorCommands: terminal.showsProgress, writes });
        try {
          status = await work(connection, { ...options, file: this.args[0] } as Options, terminal);
        } finally {
          await connection.destroy();
        }
      });

  command('verify', 'list what is wrong with the trees, and write nothing', verify).option(
    '--json',
    'print { ok, checked, problems }',
  );
  command('rebuild', 'recompute treeInfo from the parent ids, and create the indexes', rebuild)
    .option('--dry-run', 'count what would change, and write nothing')
    .option('--gaps', 'spread siblings out, as the gaps option does (default: close gaps)')
    .option('--order <sort>', 'how to order siblings, such as "rank -name" (default: as they are)', someText)
    .addOption(
      new Option('--orphans <action>', 'what becomes of a node with no parent, or in a cycle')
        .choices(['fail', 'makeRoots'])
        .default('fail'),
    );
  command('print', 'write a tree to standard output', print)
    .option('--depth <n>', 'the number of levels, where 1 is the roots (default: all)', levels)
    .option('--label <field>', 'the field that text and mermaid show (default: name)', someText)
    .addOption(new Option('--format <format>', '"import" reads json and csv back').choices(FORMATS).default('text'));
  command('import <file>', 'make a tree look like a table, JSON, paths or an outline', importFile)
    .addOption(
      new Option('--missing <action>', 'what becomes of stored nodes that the file lacks')
        .choices(['keep', 'delete', 'fail'])
        .default('keep'),
    )
    .option('--update', 'change a tree that has nodes (default: list what would change, and stop)')
    .option('--dry-run', 'list what would change, and write nothing')
    .option('--gaps', 'leave room between new siblings, as the gaps option does')
    .option('--key <field>', "the field that stores the file's ids (default: code, or _id for an export)", someText)
    .option('--type <column=type>', `store a column as one of ${TYPE_WORDS}; may be repeated`, typeOption)
    .optionsGroup('How to read the file:')
    .option('--sheet <name>', 'the sheet of a workbook that has several', someText)
    .option('--encoding <name>', 'of text with no byte-order mark, such as windows-1252 (default: utf-8)', encoding)
    .option('--header <headings>', 'names the columns of a table with no header, such as id,parent,name', headings)
    .option('--id <heading>', 'the column of ids', someText)
    .option('--parent <heading>', "the column of the parents' ids", someText)
    .option('--name <heading>', 'the column of names', someText)
    .option('--path <heading>', 'a column of paths such as "A > B"', someText)
    .option('--parent-path <heading>', "a column with the parent's path, empty for a root", someText)
    .option('--level-number <heading>', "a column with each row's level, from 0 or 1", someText)
    .option('--levels <headings>', 'a column for each level, such as L1,L2,L3', levelHeadings)
    .addOption(
      new Option('--empty-levels <rule>', 'an empty level repeats the row above, or is none').choices([
        'repeat',
        'skip',
      ]),
    )
    .option('--codes', 'the parent is the row whose id is the longest prefix; 31-33 is a range')
    .option('--padded', 'zeros only fill a code up, so 1100 is under 1000')
    .option('--no-padded', 'zeros at the end are part of a code')
    .option(
      '--separator <text>',
      `what joins a path (default: >). With --codes, "." counts whole parts, so 1.10 is under 1, and "${NO_SEPARATOR}" any prefix, so 01.11 is under 01.1`,
      separator,
    )
    .addHelpText('after', FILES)
    .hook('preAction', (self) => checkFlags(self.opts()));

  try {
    await program.parseAsync(args, { from: 'user' });
    return status;
  } catch (error) {
    if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : 2;
    const { message } = error as Error;
    terminal.note(error instanceof TreeError ? inCommandWords(message) : message);
    if (error instanceof NoHierarchy) host.stderr.write(`\n${SHAPES}\n`);
    return exitCodeOf(error);
  } finally {
    terminal.endProgress();
  }
}
