import { readFileSync } from 'node:fs';
import { availableParallelism, cpus, totalmem, type } from 'node:os';
import mongoose from 'mongoose';

/** The hardware and the versions that the figures hold for. */
export function describeEnvironment(mongoVersion: string | undefined): string {
  const processor = cpus()[0]?.model.trim() ?? 'an unknown processor';
  const memory = `${Math.round(totalmem() / 2 ** 30)} GiB`;
  const versions = [
    `Node.js ${process.versions.node}`,
    ...(mongoVersion ? [`MongoDB ${mongoVersion} as a one-member replica set`] : []),
    `Mongoose ${mongoose.version}`,
    `firebase-admin ${installedVersion('firebase-admin')}`,
  ];
  return [
    `${availableParallelism()} cores of ${processor}, ${memory}, ${type()} ${process.arch}.`,
    `${versions.join(', ')}.`,
    'The servers run in other processes, on loopback or behind a relay. RTDB figures come from the embedded server.',
  ].join('\n');
}

/** The package's exports hide its manifest. */
function installedVersion(name: string): string {
  const manifest = new URL(`../../node_modules/${name}/package.json`, import.meta.url);
  return (JSON.parse(readFileSync(manifest, 'utf8')) as { version: string }).version;
}
