// Builds dist/. Node, Jest and Bun load one CommonJS copy, by `import` and by `require` alike, so that a program never
// has two of a class. Bundlers choose the copy in dist/esm for both, through the `module` condition, because a bundle
// in ES module format cannot `require` Node's own modules.
import { cpSync, mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import ts from 'typescript';
import manifest from '../package.json' with { type: 'json' };
import { ROOT } from './checkout.js';

const DIST = join(ROOT, 'dist');

function write(name: string, text: string): void {
  const path = join(DIST, name);
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, text);
}

function toCommonJs(name: string, module: string): string {
  const source = module.replaceAll('createRequire(import.meta.url)', 'createRequire(__filename)');
  if (source.includes('import.meta')) throw new Error(`${name} uses import.meta, which CommonJS does not have.`);
  const compilerOptions = { module: ts.ModuleKind.CommonJS, target: ts.ScriptTarget.ESNext };
  return ts.transpileModule(source, { fileName: name, compilerOptions }).outputText;
}

function writeOutput(path: string, text: string): void {
  const name = relative(DIST, path);
  if (name.endsWith('.d.ts')) return write(name, text);
  write(name, toCommonJs(name, text));
  write(join('esm', name), text);
}

const configFile = ts.readJsonConfigFile(join(ROOT, 'tsconfig.build.json'), (path) => ts.sys.readFile(path));
const { options, fileNames, errors } = ts.parseJsonSourceFileConfigFileContent(configFile, ts.sys, ROOT);
const program = ts.createProgram(fileNames, options);
const problems = [...errors, ...program.getSyntacticDiagnostics(), ...program.emit(undefined, writeOutput).diagnostics];
if (problems.length > 0) throw new Error(ts.formatDiagnostics(problems, ts.createCompilerHost(options)));

const PAGE = 'emulator/inspect/page';
for (const copy of [DIST, join(DIST, 'esm')])
  cpSync(join(ROOT, PAGE), join(copy, PAGE), { recursive: true, filter: (path) => !path.endsWith('tsconfig.json') });

// Node and bundlers read these settings from the nearest package.json, and `liverepo --version` reads the version there.
const { version, sideEffects } = manifest;
write('package.json', JSON.stringify({ type: 'commonjs', version, sideEffects }));
write('esm/package.json', JSON.stringify({ type: 'module', version, sideEffects }));
