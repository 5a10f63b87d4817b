/** @module liverepo/http */
/// <reference types="node" preserve="true" />

export { queryParser } from './query-parser.js';
export type { ParsedQuery } from './query-parser.js';
export type { QueryParserOptions } from './allow-list.js';
export { sendEvents } from './send-events.js';
export { eventResponse } from './event-response.js';
export type { EventOptions, EventSources } from './event-sources.js';
export { toProblem } from './problem.js';
export type { Problem } from './problem.js';
