/** @module liverepo/emulator */
/// <reference types="node" preserve="true" />

export { startFirebaseEmulator } from './firebase-emulator.js';
export type { FirebaseEmulator, FirebaseEmulatorOptions } from './firebase-emulator.js';
export { startMongoEmulator } from './mongo/mongo-emulator.js';
export type { MongoEmulator, MongoEmulatorOptions } from './mongo/mongo-emulator.js';
