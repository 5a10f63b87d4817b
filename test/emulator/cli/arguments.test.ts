import { describe, expect, it } from 'vitest';
import { readArguments } from '../../../emulator/cli/arguments.js';

const read = (line: string) => readArguments(line.split(' ').filter(Boolean));

describe('arguments', () => {
  it('leaves everything after -- to the command', () => {
    expect(
      read('emulators --only=firebase --port 0 --project p --import a --export-on-exit b -- npm test -- --help'),
    ).toEqual({
      only: 'firebase',
      project: 'p',
      port: 0,
      importPath: 'a',
      exportPath: 'b',
      command: ['npm', 'test', '--', '--help'],
    });
  });

  it('takes --help and --version with or without the command', () => {
    expect(['--help', 'emulators -h', '--version', 'emulators -v'].map(read)).toEqual([
      'help',
      'help',
      'version',
      'version',
    ]);
  });

  it.each([
    ['', 'No command was given'],
    ['emulator', 'Unknown command "emulator"'],
    ['emulators npm test', 'liverepo emulators -- npm test'],
    ['emulators --', 'A command must follow --'],
    ['emulators --export x', 'Unknown option --export'],
    ['emulators --import', '--import needs a value'],
    ['emulators --export-on-exit --only firebase', '--export-on-exit needs a value'],
    ['emulators --import a --import b', '--import was given twice'],
    ['emulators --only database', '--only takes "firebase" or "mongo", not "database"'],
    ['emulators --shards 0', '--shards takes a whole number from 1 to 8, not "0"'],
    ['emulators --shards 9', 'not "9"'],
    ['emulators --shards -1', 'not "-1"'],
    ['emulators --shards two', 'not "two"'],
    ['emulators --shards 2 --only firebase', 'cannot go with --only firebase'],
    ['emulators --port 65536', '--port takes a whole number from 0 to 65535, not "65536"'],
    ['emulators --port 9e3', 'not "9e3"'],
    ['emulators --only mongo --port 1', 'cannot go with --only mongo'],
    ['emulators --only mongo --export-on-exit a', 'cannot go with --only mongo'],
  ])('refuses "%s"', (line, message) => {
    expect(() => read(line)).toThrow(message);
  });
});
