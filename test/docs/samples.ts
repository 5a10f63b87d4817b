import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join, relative } from 'node:path';
import { ROOT } from '../../scripts/checkout.js';
import { ENTRY_POINTS } from '../types/compiler.js';

/** Declares the names that samples use without introducing them, such as `flights` and `signal`. */
export const AMBIENT = join(import.meta.dirname, 'fixtures/ambient.d.ts');

const FENCED = /^[ \t]*```(?:ts|typescript)\n([^]*?)^[ \t]*```/gm;
const EXAMPLE = /@example\n([^]*?)(?=\*\/|^\s*\* @)/gm;

function samplesIn(path, pattern, toCode = (text) => text) {
  const text = readFileSync(path, 'utf8').replaceAll('\r\n', '\n');
  return [...text.matchAll(pattern)].map((match) => ({
    file: relative(ROOT, path),
    line: text.slice(0, match.index).split('\n').length,
    code: toCode(match[1]),
  }));
}

export function filesIn(folder, extension) {
  return readdirSync(join(ROOT, folder), { recursive: true })
    .filter((name) => name.endsWith(extension))
    .map((name) => join(ROOT, folder, name));
}

/**
 * Each `ts` block of the manual and each TSDoc example, as a module of its own. A sample that imports from liverepo
 * must import all that it uses. Any other sample is given the public names that it does not declare.
 */
export function readSamples(declarations: Map<string, string>) {
  const pages = [join(ROOT, 'README.md'), ...filesIn('docs', '.md')].filter((path) => existsSync(path));
  const sources = [...filesIn('src', '.ts'), ...filesIn('emulator', '.ts')];
  const uncomment = (text) => text.replace(/^[ \t]*\* ?(```.*)?/gm, '');
  return [
    ...pages.flatMap((path) => samplesIn(path, FENCED)),
    ...sources.flatMap((path) => samplesIn(path, EXAMPLE, uncomment)),
  ].map(({ file, line, code }, index) => ({
    file,
    line,
    path: join(import.meta.dirname, `sample-${index}.ts`),
    // The imports come last, so that the lines keep their numbers.
    text: /from 'liverepo/.test(code) ? code : `${code}\n${importsFor(code, declarations)}`,
  }));
}

function importsFor(code, declarations) {
  const isTaken = (name) =>
    new RegExp(`\\b(const|let|using|function|class|interface|type) ${name}\\b|import [^;]*\\b${name}\\b`).test(code);
  const lines = [...ENTRY_POINTS].map(([entry, path]) => {
    const lists = [...declarations.get(path).matchAll(/\{([^}]*)\}/g)];
    const names = lists.flatMap(([, list]) => list.match(/\w+/g) ?? []).filter((name) => !isTaken(name));
    return `import { ${names.join(', ')} } from '${entry}';`;
  });
  return lines.join('\n');
}
