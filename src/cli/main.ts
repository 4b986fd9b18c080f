#!/usr/bin/env node
import { run } from './program.js';

// A reader that has seen enough, as `head` does, is no error. `Terminal` stops writing by itself.
for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {});

// Ctrl-C needs no handler: the tree's next writer completes or undoes what a dead process left.
const status = await run(process.argv.slice(2), process);
// A connection attempt that was given up may still be under way, and would keep the process alive.
process.stdout.write('', () => process.stderr.write('', () => process.exit(status)));
