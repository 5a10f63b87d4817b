import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT } from '../../scripts/checkout.js';

const pagesIn = (folder, recursive) =>
  readdirSync(join(ROOT, folder), { recursive })
    .filter((name) => name.endsWith('.md'))
    .map((name) => join(ROOT, folder, name));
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
  const pages = [...pagesIn('.', false), ...folders.flatMap((folder) => pagesIn(folder, true))];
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
