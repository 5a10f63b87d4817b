// Test files share a process, since loading the SDKs afresh would add a second to each. Each still gets its own liverepo.
import { vi } from 'vitest';

vi.resetModules();
vi.unstubAllEnvs();
vi.useRealTimers();
