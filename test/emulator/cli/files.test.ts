import { chmod, lstat, readdir, readFile, rm, stat, symlink } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { gunzipSync, gzipSync } from 'node:zlib';
import { afterEach, beforeEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { checkExportFile, writeExportFile } from '../../../emulator/cli/export-file.js';
import { JsonFile } from '../../../emulator/cli/json-file.js';
import { mainDatabase } from '../../../emulator/cli/namespaces.js';
import { readProject } from '../../../emulator/cli/project.js';
import { readRulesFile } from '../../../emulator/cli/rules-file.js';
import { folderWith, readJson } from './harness.js';

const fileWith = async (content: string | Buffer) => join(await folderWith({ 'a.json': content }), 'a.json');

describe('files as people save them', () => {
  const text = '{\n  "name": "Zoë 🙂"\n}\n';
  const utf16 = (source: string) => Buffer.from(source, 'utf16le');

  it.each([
    ['a byte-order mark', `\uFEFF${text}`],
    ['UTF-16 LE', utf16(`\uFEFF${text}`)],
    ['UTF-16 BE', utf16(`\uFEFF${text}`).swap16()],
    ['UTF-16 LE with no mark', utf16(text)],
    ['UTF-16 BE with no mark', utf16(text).swap16()],
    ['gzip, whatever the name', gzipSync(text)],
    ['gzipped UTF-16', gzipSync(utf16(`\uFEFF${text}`))],
    ['CRLF', text.replaceAll('\n', '\r\n')],
    ['comments and a trailing comma', '// note\n{ /* who */ "name": "Zoë 🙂", }'],
  ])('reads %s', async (_form, content) => {
    expect((await JsonFile.read(await fileWith(content))).value).toEqual({ name: 'Zoë 🙂' });
  });

  it.each([
    ['a legacy code page', Buffer.from('{\r\n"a": "Zoë"}', 'latin1'), 'a.json:2: This is not UTF-8 or UTF-16 text'],
    ['a lost quote', '{\n"a": "b,\n"c": 1}', 'a.json:2: A string is never closed'],
    ['a lost comma', '{\n"a": 1\n"b": 2}', "a.json:3: Expected ','"],
    ['NaN', '{\n"a": NaN}', 'a.json:2: JSON has no such value'],
    ['a Markdown fence', '```json\n{}\n```', 'a.json:1: Remove the Markdown fence'],
    ['a merge conflict', '{\n<<<<<<< HEAD\n}', 'a.json:2: A merge conflict is unresolved'],
    ['half a file', '{\n"a": {', "a.json:2: Expected '}', at the end"],
    ['a fault inside gzip', gzipSync('{\n"a": NaN}'), 'a.json:2: JSON has no such value'],
    ['half a gzip file', gzipSync(text).subarray(0, 20), 'a.json: This gzip file is damaged or incomplete'],
    [
      'gzip that unpacks to too much',
      Buffer.concat(Array(257).fill(gzipSync(Buffer.alloc(2 ** 20)))),
      'more than 256 MiB',
    ],
    ['a zip archive', 'PK\x03\x04', 'a.json: This is a zip archive. Unpack it'],
    ['a gzipped tar archive', gzipSync(`${'a.json'.padEnd(257, '\0')}ustar\0`), 'This is a tar archive'],
    ['nothing', '', 'a.json:1: It is empty'],
  ])('names the file, line and cause for %s', async (_form, content, message) => {
    await expect(JsonFile.read(await fileWith(content))).rejects.toThrow(message);
  });

  it('gzips an export whose name ends in .gz', async () => {
    const file = join(await folderWith({}), 'backup.json.gz');
    await writeExportFile(file, { name: 'Zoë' });
    expect(gunzipSync(await readFile(file)).toString()).toBe('{"name":"Zoë"}');
  });

  it('names the file, line and path of a bad rule', async () => {
    const file = await fileWith(utf16('\uFEFF{ "rules": { "a": {\r\n".read": "true &&\r\n nope" } } }'));
    await expect(readRulesFile(file)).rejects.toThrow('a.json:3: /a/.read: Unknown variable nope');
  });
});

describe('firebase.json and .firebaserc', () => {
  beforeEach(() => void vi.stubEnv('GCLOUD_PROJECT', '').stubEnv('GOOGLE_CLOUD_PROJECT', ''));
  afterEach(() => void vi.unstubAllEnvs());

  it('are found from a folder below, with paths relative to themselves', async () => {
    const root = await folderWith({
      'firebase.json': { database: { rules: 'db\\rules.json' }, emulators: { database: { port: '9100' } } },
      '.firebaserc': { projects: { default: 'shop', staging: 'shop-staging' } },
      'db/rules.json': '',
    });
    expect(await readProject(join(root, 'db'), undefined)).toMatchObject({
      id: 'shop',
      port: 9100,
      databases: [{ instances: [], rulesFile: join(root, 'db/rules.json') }],
    });
    expect((await readProject(root, 'staging')).id).toBe('shop-staging');
    expect((await readProject(root, 'constructor')).id).toBe('constructor');
    await expect(readProject(root, 'https://shop')).rejects.toThrow('is not a project id');
  });

  it('fall back on the only alias, then the environment, then a demo project', async () => {
    const aliased = await folderWith({ 'firebase.json': {}, '.firebaserc': { projects: { dev: 'shop' } } });
    const bare = await folderWith({ 'firebase.json': {} });
    expect((await readProject(bare, undefined)).id).toBe('demo-liverepo');
    vi.stubEnv('GCLOUD_PROJECT', 'other');
    expect((await readProject(bare, undefined)).id).toBe('other');
    expect((await readProject(aliased, undefined)).id).toBe('shop');
  });

  it.each([
    [[], ['p-default-rtdb', 'p']],
    [
      ['logs', 'p'],
      ['p', 'p-default-rtdb'],
    ],
    [['p', 'p-default-rtdb'], ['p-default-rtdb']],
    [
      ['eu', 'us'],
      ['eu', 'p-default-rtdb', 'p'],
    ],
  ])('with the instances %j, the main database is %j', async (instances, names) => {
    const root = await folderWith({ 'firebase.json': { database: instances.map((instance) => ({ instance })) } });
    expect(mainDatabase(await readProject(root, 'p')).names).toEqual(names);
  });

  it.each([
    [[], ':1: The file must be an object'],
    [{ database: 'rules.json' }, ':2: "database" must be an object'],
    [{ database: { rules: 'gone.json' } }, ':3: The rules file "gone.json" does not exist'],
    [{ database: { rules: { '.read': true } } }, ':3: "database.rules" must be a string'],
    [{ database: { rules: 'a.bolt' } }, ':3: Bolt is not supported'],
    [{ database: [{ target: 'main' }] }, ':4: .firebaserc has no database target "main" for p'],
    [{ database: [{ instance: 'a' }, {}] }, ':6: "database.1" must be given an "instance" or a "target"'],
    [{ database: [{ instance: 'a' }, { instance: 'a' }] }, ':6: The instance "a" is configured twice'],
    [{ emulators: { database: { port: 99999 } } }, ':4: "emulators.database.port" must be a whole number'],
  ])('refuses %j', async (config, message) => {
    const root = await folderWith({ 'firebase.json': config });
    await expect(readProject(root, 'p')).rejects.toThrow(`firebase.json${message}`);
  });
});

describe('the export file', () => {
  it('is replaced through a link, stays private, and leaves nothing beside it', async () => {
    const folder = await folderWith({ 'real.json': '1' });
    await chmod(join(folder, 'real.json'), 0o600);
    await symlink('real.json', join(folder, 'link.json'));
    await checkExportFile(join(folder, 'link.json'));
    await writeExportFile(join(folder, 'link.json'), { a: 1 });
    expect(await readFile(join(folder, 'real.json'), 'utf8')).toBe('{\n  "a": 1\n}\n');
    expect((await lstat(join(folder, 'link.json'))).isSymbolicLink()).toBe(true);
    expect((await stat(join(folder, 'real.json'))).mode & 0o777).toBe(0o600);
    expect(await readdir(folder)).toEqual(['link.json', 'real.json']);
  });

  it('is checked at the start', async () => {
    const folder = await folderWith({ file: '' });
    await expect(checkExportFile(folder)).rejects.toThrow('takes the name of a regular file');
    await expect(checkExportFile(join(folder, 'file/a.json'))).rejects.toThrow('cannot be written here');
  });

  it('goes to the temporary folder when its place is gone', async () => {
    const folder = await folderWith({ file: '' });
    const message = await writeExportFile(join(folder, 'file/a.json'), { a: 1 }).then(String, String);
    const rescue = /The data is in (.+) instead/.exec(message)![1]!;
    onTestFinished(() => rm(dirname(rescue), { recursive: true }));
    expect(await readJson(rescue)).toEqual({ a: 1 });
  });
});
