/** @module liverepo/mongoose */
/// <reference types="node" preserve="true" />

export { MongooseRepository } from './mongoose-repository.js';
export type { MongooseModel, MongooseRepositoryOptions } from './mongoose-repository.js';
export type { InputOf, RecordOf } from './model/record-types.js';
export { native } from './native.js';
export { transaction } from './connection/transaction.js';
