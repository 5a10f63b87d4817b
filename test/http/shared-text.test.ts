import { eventResponse } from 'liverepo/http';
import { expect, test } from 'vitest';
import { onEachDatabase } from '../support/backends.js';
import { numbered, range } from '../support/consumers.js';

const request = () => new Request('http://localhost/');
const dataIn = (text) => [...text.matchAll(/^event: value\ndata: (.*)$/gm)].map(([, json]) => JSON.parse(json));

test.for([
  ['a field below a frozen object', () => ({ n: 0 }), (part) => Object.freeze({ part }), (part) => part.n++],
  [
    'a frozen date',
    () => Object.freeze(new Date(0)),
    (part) => Object.freeze([part]),
    (date) => date.setTime(+date + 1),
  ],
  [
    'a getter',
    () => [],
    (part) =>
      Object.freeze({
        get n() {
          return part.length;
        },
      }),
    (part) => part.push(0),
  ],
  ['a toJSON', () => [], (part) => Object.freeze({ toJSON: () => part.length }), (part) => part.push(0)],
])('one object that is sent again and again shows each change to %s', async ([, makePart, wrap, change]) => {
  const part = makePart();
  const [value, expected] = [wrap(part), []];
  async function* values() {
    for (let round = 0; round < 5; round++) {
      expected.push(JSON.parse(JSON.stringify(value)));
      yield value;
      change(part);
    }
  }
  const response = await eventResponse(request(), () => ({ value: values() }));
  expect(dataIn(await response.text())).toEqual(expected);
});

onEachDatabase((backend) => {
  test('every client of a frozen query gets each result', async () => {
    const { repo, other } = await backend.seeded(numbered(2, (n) => ({ at: new Date(n) })));
    const sources = (options) => ({ value: repo.live({}, { ...options, frozen: true }) });
    const responses = await Promise.all(range(4).map(() => eventResponse(request(), sources)));
    const clients = responses.map(({ body }) => ({
      reader: body.pipeThrough(new TextDecoderStream()).getReader(),
      text: '',
    }));
    for (const count of [1, 2, 3]) {
      const expected = JSON.parse(JSON.stringify(await other.find()));
      for (const client of clients) {
        while (dataIn(client.text).length < count) client.text += (await client.reader.read()).value;
        expect(dataIn(client.text).at(-1)).toEqual(expected);
      }
      await other.create({ at: new Date(count) });
    }
    await Promise.all(clients.map(({ reader }) => reader.cancel()));
  });
});
