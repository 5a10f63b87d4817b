/** @module liverepo/workers */
/// <reference types="node" preserve="true" />

export { consume, consumerStatus, forgetConsumer } from './consume.js';
export { work } from './work.js';
export type { ConsumeOptions, ConsumerStatus, WorkOptions } from './options.js';
