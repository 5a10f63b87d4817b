/** @module liverepo/firebase */
/// <reference types="node" preserve="true" />

export { FirebaseRepository } from './firebase-repository.js';
export type { DatabaseReference, FirebaseRepositoryOptions } from './firebase-repository.js';
export type { FieldKind } from './model/declarations.js';
export { indexRules } from './index-rules.js';
export { nested } from './nested.js';
export type { Nested } from './nested.js';
export { on, once } from './bridges.js';
export type { DatabaseEvent, DatabaseQuery } from './bridges.js';
