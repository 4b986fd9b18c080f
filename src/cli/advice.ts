/** Spells the flags that a file needs as a whole command, with the other options that the user gave. */
import type { Command } from 'commander';
import { stringify } from 'csv-stringify/sync';
import type { Advice } from './files/errors.js';
import type { Flags } from './files/flags.js';

/** Advice replaces all of these. */
const NO_FLAGS: Record<keyof Flags, undefined> = {
  id: undefined,
  parent: undefined,
  name: undefined,
  path: undefined,
  parentPath: undefined,
  levels: undefined,
  codes: undefined,
  separator: undefined,
  sheet: undefined,
};

/** Double quotes work in every shell, Windows' too, unless the word has a character that is special inside them. */
function shellWord(word: string): string {
  if (/^[\p{L}\p{N}_.,:=/@+-]+$/u.test(word)) return word;
  return /["$`\\!]/.test(word) ? `'${word.replaceAll("'", "'\\''")}'` : `"${word}"`;
}

export function adviceLines(command: Command, { condition, flags }: Advice): string[] {
  const given = Object.entries(command.opts()).filter(([name]) => command.getOptionValueSource(name) === 'cli');
  const levels = flags.levels && stringify([[...flags.levels]], { eof: false });
  const values: Record<string, unknown> = { ...Object.fromEntries(given), ...NO_FLAGS, ...flags, levels };
  const options = command.options.flatMap((option) =>
    [values[option.attributeName()] ?? []]
      .flat()
      .flatMap((value) => (value === true ? [option.long] : [option.long, value])),
  );
  const words = ['npx', command.parent?.name(), command.name(), ...command.args, ...options];
  return [`${condition}, run:`, `  ${words.map((word) => shellWord(`${word}`)).join(' ')}`];
}
