import { defineConfig } from 'vitest/config';
import base from './vitest.config.js';

// The browser tests need Chromium, so `npm test` leaves them out. They start their own emulators.
export default defineConfig({
  ...base,
  test: { ...base.test, include: ['{test,examples}/**/*.browser.ts'], globalSetup: [] },
});
