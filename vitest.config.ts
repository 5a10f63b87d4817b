import { availableParallelism } from 'node:os';
import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';

const source = (path: string): string => fileURLToPath(new URL(path, import.meta.url));

export default defineConfig({
  resolve: {
    alias: [
      { find: /^liverepo$/, replacement: source('src/index.ts') },
      { find: /^liverepo\/(firebase|mongoose|http|workers)$/, replacement: source('src/$1/index.ts') },
      { find: /^liverepo\/emulator$/, replacement: source('emulator/index.ts') },
    ],
  },
  // Node 20 cannot parse `await using`.
  oxc: { target: 'node20' },
  test: {
    include: ['test/**/*.test.ts', 'examples/**/*.test.ts'],
    globalSetup: 'test/support/global-setup.ts',
    isolate: false,
    setupFiles: 'test/support/fresh-start.ts',
    // Tests mostly wait for a server, so even a two-core machine gains from a second worker.
    maxWorkers: Math.max(2, availableParallelism() - 1),
    // A larger young generation spares a tenth of the work.
    execArgv: ['--expose-gc', '--max-semi-space-size=64'],
    testTimeout: 60_000,
    hookTimeout: 120_000,
    expect: { poll: { timeout: 20_000, interval: 10 } },
  },
});
