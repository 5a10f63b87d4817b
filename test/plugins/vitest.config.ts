import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';
import main from '../../vitest.config.js';

const here = (path: string): string => fileURLToPath(new URL(path, import.meta.url));

// A scope is checked through private parts of Mongoose, which differ between its major versions.
const INCLUDED = ['test/plugins/*.check.ts', 'test/mongoose/{scopes,document-internals}.test.ts'];

// Apart from `npm test`, because these tests install from the registry, and run on another major version of Mongoose.
export default defineConfig({
  ...main,
  root: here('../..'),
  resolve: {
    // Without this, the helpers in test/support would get the Mongoose of the root.
    alias: [{ find: /^mongoose$/, replacement: here('node_modules/mongoose/index.js') }].concat(main.resolve.alias),
  },
  test: { ...main.test, include: INCLUDED, maxWorkers: 1 },
});
