// Rules and data for the differential test. The user is always ada.
import fc from 'fast-check';

export const IDS = ['a', 'b', 'c', 'd'];
export const FIELDS = ['n', 'bio', 'owner', 'log'];
/** The lowest limit that a rule sets. */
export const PAGE = 5;

const OWN_QUERY = "query.orderByChild === 'owner' && query.equalTo === auth.uid";
const OWNER = "data.child('owner').val() === auth.uid";
const often = (...values) => fc.constantFrom(...values);

const grants = fc.record({ '.read': often(false, true), '.write': often(false, true) });
const logGrants = fc.record({
  '.read': often(false, true),
  '.write': often(false, false, true),
  $key: fc.record({ '.write': often(false, '!data.exists()') }),
});

/** Those of one collection: owner rules, grants by field, rules on the query and paths that can only be written. */
export const rules = fc.record({
  '.indexOn': fc.constant(['owner', 'n']),
  '.read': often(
    ...[false, false, true, OWN_QUERY, OWN_QUERY, `query.limitToFirst <= ${PAGE}`, 'query.limitToLast <= 12'],
    `${OWN_QUERY} && query.limitToFirst <= ${PAGE}`,
  ),
  $id: fc.record({
    '.read': often(false, OWNER, OWNER, `!data.exists() || ${OWNER}`),
    '.write': often(false, true, `!data.exists() || ${OWNER}`, '!data.exists()'),
    n: grants.map((own) => ({ ...own, '.validate': 'newData.val() < 50' })),
    bio: grants,
    owner: grants,
    log: logGrants,
  }),
});

const record = fc.record(
  {
    owner: often('ada', 'ada', 'bo'),
    n: fc.integer({ min: 0, max: 9 }),
    secret: fc.constant(true),
    bio: often('x', 'y'),
    log: often(['one'], ['one', 'two'], { '-Na': 'one', '-Nb': 'two' }),
  },
  { requiredKeys: ['owner', 'n', 'secret'] },
);

/** The calls name the first few ids. The other records make a read take several pages. */
export const data = fc
  .tuple(
    fc.array(fc.option(record, { freq: 6 }), { minLength: 4, maxLength: 4 }),
    fc.array(record, { size: 'max', maxLength: 30 }),
  )
  .map(([named, others]) =>
    plain(Object.fromEntries([...named, ...others].map((each, at) => [IDS[at] ?? `r${at}`, each]))),
  );

/** The SDK refuses an object with no prototype, which fast-check likes to make. */
export const plain = (value) => JSON.parse(JSON.stringify(value));
