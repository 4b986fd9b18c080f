/** Results go to standard output. Notes, errors and progress go to standard error. */
import { fstatSync } from 'node:fs';
import type { Writable } from 'node:stream';
import progress from 'cli-progress';
import { BadCall, number, visible, withoutPasswords } from './files/errors.js';

type Stream = Writable & { isTTY?: boolean; fd?: number };

export interface Streams {
  readonly stdout: Stream;
  readonly stderr: Stream;
}

const CHUNK_LENGTH = 2 ** 16;

export class Terminal {
  private bar: { label: string; drawn: progress.SingleBar } | undefined;
  private isBarBlocked = false;

  constructor(private readonly streams: Streams) {}

  /** Not in a pipe, whose reader may be writing to the same terminal. */
  get showsProgress(): boolean {
    const { stdout, stderr } = this.streams;
    if (!stderr.isTTY || this.isBarBlocked) return false;
    return stdout.isTTY === true || (stdout.fd !== undefined && !fstatSync(stdout.fd).isFIFO());
  }

  progress(label: string, done: number, total: number): void {
    if (this.bar?.label !== label) {
      this.endProgress();
      if (!this.showsProgress) return;
      // The cursor and line wrapping are left alone, so that Ctrl-C has nothing to restore.
      const drawn = new progress.SingleBar({
        stream: this.streams.stderr,
        format: `${label} [{bar}] {percentage}% {value}/{total}`,
        formatValue: (value) => number(value),
        barsize: 30,
        clearOnComplete: true,
        linewrap: true,
        gracefulExit: false,
      });
      drawn.start(total, 0);
      this.bar = { label, drawn };
    }
    this.bar.drawn.update(Math.min(done, total));
  }

  endProgress(): void {
    this.bar?.drawn.stop();
    this.bar = undefined;
  }

  note(text: string): void {
    this.endProgress();
    this.streams.stderr.write(`${visible(withoutPasswords(text))}\n`);
  }

  /** Writes no faster than the reader reads, and stops if the reader has gone. */
  async write(pieces: Iterable<string> | AsyncIterable<string>): Promise<void> {
    this.endProgress();
    this.isBarBlocked = this.streams.stdout.isTTY === true;
    let chunk = '';
    for await (const piece of pieces) {
      chunk += piece;
      if (chunk.length < CHUNK_LENGTH) continue;
      if (!(await this.send(chunk))) return;
      chunk = '';
    }
    await this.send(chunk);
  }

  writeLines(lines: readonly string[]): Promise<void> {
    return this.write(lines.map((line) => `${visible(line)}\n`));
  }

  private async send(chunk: string): Promise<boolean> {
    const error = await new Promise<NodeJS.ErrnoException | null | undefined>((resolve) => {
      this.streams.stdout.write(chunk, resolve);
    });
    if (error && error.code !== 'EPIPE' && error.code !== 'ECONNRESET')
      throw new BadCall(`Cannot write the output: ${error.message}`);
    return !error;
  }
}
