// Test files share a process and its modules, since loading the SDKs for each would add a second to it.
import { vi } from 'vitest';
import { forgetWarnings } from '../../src/base/warnings.js';

forgetWarnings();
vi.unstubAllEnvs();
vi.useRealTimers();
