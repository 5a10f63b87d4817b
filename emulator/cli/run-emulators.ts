import { startMongoEmulator } from '../mongo/mongo-emulator.js';
import { messageOf } from '../show.js';
import type { EmulatorArguments } from './arguments.js';
import { startFirebaseService } from './firebase-service.js';
import { report } from './report.js';
import { runCommand } from './run-command.js';
import type { Service } from './service.js';
import { nextStopSignal, onStopSignal } from './signals.js';

/** Starts the servers, serves until the command ends or a signal comes, saves, stops, and gives the exit code. */
export async function runEmulators(request: EmulatorArguments): Promise<number> {
  const services: Service[] = [];
  let releaseSignals: (() => void) | undefined;
  try {
    // Firebase first: it is the one that reads the user's files, so their faults show before any download.
    if (request.only !== 'mongo') services.push(await startFirebaseService(request));
    if (request.only !== 'firebase') services.push(await startMongoService(request));
    // Up to here a signal may end the process at once. From here on there can be data to save.
    releaseSignals = onStopSignal(() => undefined);
    const code = await serve(services, request.command);
    const saved = await save(services);
    return code === 0 && !saved ? 1 : code;
  } finally {
    await Promise.all(services.map((service) => service.stop()));
    releaseSignals?.();
  }
}

async function startMongoService({ only, shards }: EmulatorArguments): Promise<Service> {
  const mongo = await startMongoEmulator({ shards }).catch((error: unknown) => {
    if (only === 'mongo' || shards !== undefined) throw error;
    throw new Error(`${messageOf(error)}\nTo go without MongoDB, add --only firebase.`, { cause: error });
  });
  return { variables: { MONGODB_URI: mongo.uri }, stop: () => mongo.stop() };
}

async function serve(services: readonly Service[], command: EmulatorArguments['command']): Promise<number> {
  const variables = services.flatMap((service) => Object.entries(service.variables));
  const lines = variables.map(([name, value]) => `${name}=${value}`).join('\n');
  if (command) {
    console.error(lines);
    const extras = services.flatMap((service) => Object.entries(service.extraVariables ?? {}));
    return runCommand(command, Object.fromEntries([...extras, ...variables]));
  }
  const stopped = nextStopSignal();
  console.log(lines);
  report('Ready. Press Ctrl-C to stop.');
  await stopped;
  return 0;
}

async function save(services: readonly Service[]): Promise<boolean> {
  try {
    for (const service of services) await service.save?.();
    return true;
  } catch (error) {
    report(messageOf(error));
    return false;
  }
}
