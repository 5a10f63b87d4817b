import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtemp, readFile, rm, symlink, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { EventSourceParserStream } from 'eventsource-parser/stream';
import { expect, onTestFinished, test } from 'vitest';
import { ROOT } from '../../scripts/checkout.js';

const PATHS = {
  liverepo: [join(ROOT, 'src/index.ts')],
  'liverepo/emulator': [join(ROOT, 'emulator/index.ts')],
  'liverepo/*': [join(ROOT, 'src/*/index.ts')],
};

/** Saves the program of a page in an empty folder and runs it, as its reader would. Gives the lines that it prints. */
async function runProgramOf(page) {
  const folder = await mkdtemp(join(tmpdir(), 'liverepo-start-'));
  const [, program] = /```ts\r?\n(import [^]*?)```/.exec(await readFile(join(ROOT, page), 'utf8'));
  await writeFile(join(folder, 'main.mts'), program);
  await writeFile(join(folder, 'tsconfig.json'), JSON.stringify({ compilerOptions: { paths: PATHS } }));
  await symlink(join(ROOT, 'node_modules'), join(folder, 'node_modules'), 'junction');
  const env = { ...process.env, PORT: '0', NO_COLOR: '1', FORCE_COLOR: undefined };
  const child = spawn(process.execPath, ['--import', 'tsx', 'main.mts'], {
    cwd: folder,
    env,
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  const exited = once(child, 'exit');
  onTestFinished(async () => {
    child.kill();
    await exited;
    await rm(folder, { recursive: true });
  });
  return createInterface({ input: child.stdout })[Symbol.asyncIterator]();
}

test.for(['README.md', 'docs/background-work.md'])('the program of %s prints what it says', async (page) => {
  const [, promised] = /```text\r?\n([^]*?)```/.exec(await readFile(join(ROOT, page), 'utf8'));
  const printed = [];
  for await (const line of await runProgramOf(page)) printed.push(line);
  expect(printed).toEqual(promised.trim().split(/\r?\n/));
});

test.for(['docs/start-mongoose.md', 'docs/start-firebase.md'])('%s serves a live query', async (page) => {
  const { value: url } = await (await runProgramOf(page)).next();
  const post = (path, body) =>
    fetch(url + path, { method: 'POST', headers: { 'content-type': 'application/json' }, body });
  const events = (await fetch(`${url}/top`)).body
    .pipeThrough(new TextDecoderStream())
    .pipeThrough(new EventSourceParserStream())
    .values();
  async function nextTop() {
    const { event, data } = (await events.next()).value;
    return event === 'top' ? JSON.parse(data) : nextTop();
  }

  expect(await nextTop()).toEqual([]);
  const idea = await (await post('/ideas', '{"title":" Dark mode "}')).json();
  expect(await nextTop()).toEqual([{ id: idea.id, title: 'Dark mode', votes: 0 }]);
  await post(`/ideas/${idea.id}/votes`);
  expect(await nextTop()).toEqual([{ ...idea, votes: 1 }]);
  await events.return();

  const listed = await fetch(`${url}/ideas?title[startsWith]=Dark&sort=-votes`);
  expect(await listed.json()).toEqual({ items: [{ ...idea, votes: 1 }], next: null });
  const refused = await Promise.all([
    post('/ideas', '{}'),
    fetch(`${url}/ideas?votes=1`),
    post('/ideas/none/votes'),
    post('/ideas/%zz/votes'),
  ]);
  expect(refused.map(({ status }) => status)).toEqual([400, 400, 404, 400]);
});
