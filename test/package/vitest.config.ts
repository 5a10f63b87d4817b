import { defineConfig } from 'vitest/config';

// Apart from `npm test`, because these tests install from the registry, and must not see the source.
// `npm run test:peers` runs the slower ones, in the mode `peers`.
export default defineConfig(({ mode }) => ({
  test: {
    root: import.meta.dirname,
    include: [mode === 'peers' ? '*.peer.ts' : '*.check.ts'],
    reporters: 'verbose',
    maxConcurrency: 3,
    testTimeout: 600_000,
    hookTimeout: 600_000,
  },
}));
