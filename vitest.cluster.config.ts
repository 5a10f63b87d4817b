import { defineConfig } from 'vitest/config';
import base from './vitest.config.js';

// A sharded cluster needs mongos, which not every source of mongod has, so `npm test` leaves these out.
export default defineConfig({
  ...base,
  test: { ...base.test, include: ['test/**/*.cluster.ts'], globalSetup: [] },
});
