import { messageOf } from './show.js';

/**
 * The error for an optional peer dependency that failed to load.
 *
 * @param packageName The package to install.
 * @param neededBy What the caller was using, such as `startMongoEmulator`.
 * @param cause What `import()` or `require()` threw.
 */
export function missingPeer(packageName: string, neededBy: string, cause: unknown): Error {
  const install = `npm install --save-dev ${packageName}`;
  const detail = messageOf(cause).split('\n')[0] ?? '';
  // A package that is there but broken must not be reported as absent.
  const absent = /cannot find (package|module)/i.test(detail) && detail.includes(`'${packageName}`);
  const message = absent
    ? `${neededBy} needs the package "${packageName}", which is not installed. Run: ${install}`
    : `${neededBy} needs the package "${packageName}", which failed to load (${detail}). Run: ${install}`;
  return new Error(message, { cause });
}
