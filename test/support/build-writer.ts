import { build } from 'tsdown';

/** Hundreds of writer processes are started, and compiling would be most of their time. */
export function buildWriter() {
  const [entry, outDir] = ['test/support/writer.ts', 'node_modules/.cache/writer'];
  return build({ config: false, entry, outDir, dts: false, logLevel: 'error', deps: { neverBundle: ['fraction.js'] } });
}
