/** Bundles writer.ts with the plugin as it is, and as it was in earlier releases. */
import { execFileSync } from 'node:child_process';
import { cpSync, mkdirSync } from 'node:fs';
import { build } from 'tsdown';

/** The first release of each format version, and the latest release. */
export const RELEASES = ['e94ac20', '4c1f794'];

const CACHE = 'node_modules/.cache';

// Bundled, because hundreds of writer processes are started and compiling would be most of their time.
function bundle(root, release) {
  const [entry, outDir] = [`${root}/test/support/writer.ts`, `${CACHE}/writers/${release}`];
  return build({ config: false, entry, outDir, dts: false, logLevel: 'error', deps: { neverBundle: ['fraction.js'] } });
}

/** Returns the releases that could be built, which in a clone without history is none. */
export async function buildWriters() {
  await bundle('.', 'current');
  const built = [];
  for (const release of RELEASES) {
    const root = `${CACHE}/releases/${release}`;
    let archive;
    try {
      archive = execFileSync('git', ['archive', release, 'src'], { maxBuffer: 2 ** 26, stdio: 'pipe' });
    } catch {
      console.error(`The tests against release ${release} are skipped, as this clone's history lacks it.`);
      continue;
    }
    mkdirSync(root, { recursive: true });
    execFileSync('tar', ['-x', '-C', root], { input: archive });
    cpSync('test/support', `${root}/test/support`, { recursive: true });
    await bundle(root, release);
    built.push(release);
  }
  return built;
}
