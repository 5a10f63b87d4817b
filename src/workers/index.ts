/** @module liverepo/workers */

export {};
