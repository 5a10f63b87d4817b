import { existsSync, readFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT } from '../../scripts/checkout.js';
import { filesIn } from './samples.js';

const prose = (page) => readFileSync(page, 'utf8').replace(/^```[^]*?^```/gm, '');
const anchorsOf = (page) =>
  [...prose(page).matchAll(/^#+ (.*)/gm)].map(([, heading]) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );

test('every link between pages leads to a file, and to a heading in it', () => {
  const folders = ['docs', 'src', 'emulator', 'bench', 'examples'];
  const atRoot = ['README.md', 'CONTRIBUTING.md'].map((name) => join(ROOT, name));
  const pages = [...atRoot, ...folders.flatMap((folder) => filesIn(folder, '.md'))];
  const links = pages.flatMap((page) =>
    [...prose(page).matchAll(/\]\((?!\w+:)([^)#\s]*)(?:#([^)\s]+))?\)/g)].map(([text, file, anchor]) => ({
      name: `${relative(ROOT, page)}: ${text}`,
      target: file === '' ? page : join(dirname(page), file),
      anchor,
    })),
  );
  const broken = links.filter(
    ({ target, anchor }) => !existsSync(target) || (anchor && !anchorsOf(target).includes(anchor)),
  );

  expect(links.length).toBeGreaterThan(100);
  expect(broken.map(({ name }) => name)).toEqual([]);
});
