import { readFileSync } from 'node:fs';
import ts from 'typescript';

/** Tells a page's recipes from its whole programs, which start servers or connect to real ones. */
export const EXPORTING = /^export /m;

/** Runs the samples of a page, or those that match, with those names in scope. Gives what they export. */
export async function runPage(page, scope, wanted = /./) {
  const exports = {};
  const text = readFileSync(new URL(`../../docs/${page}`, import.meta.url), 'utf8');
  for (const [, sample] of text.matchAll(/```ts\r?\n([^]*?)```/g)) {
    if (!wanted.test(sample)) continue;
    const names = ts.preProcessFile(sample).importedFiles.map(({ fileName }) => fileName);
    const modules = new Map(
      await Promise.all(names.map(async (name) => [name, { ...(await import(name)), __esModule: true }])),
    );
    const code = ts.transpile(sample, { module: ts.ModuleKind.CommonJS, target: ts.ScriptTarget.ES2022 });
    new Function('require', 'exports', ...Object.keys(scope), code)(
      (name) => modules.get(name),
      exports,
      ...Object.values(scope),
    );
  }
  return exports;
}
