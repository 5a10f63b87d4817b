// Each list is a stack of layers, from the top. A file may import from its own folder and from the layers below it.
const LIBRARY = [
  ['index.ts', 'http/', 'workers/'],
  ['firebase/', 'mongoose/'],
  ['api/'],
  ['core/'],
  ['driver/'],
  ['records/', 'bridges/'],
  ['query/', 'async/'],
  ['base/'],
];
const DRIVER = [['[^/]+\\.ts'], ['workers/'], ['live/'], ['write/'], ['read/'], ['model/'], ['connection/']];

const forbid = (name, from, to) => ({ name, severity: 'error', from, to });

function layered(root, layers) {
  return layers.flatMap((layer, depth) =>
    layer.flatMap((own) => {
      const barred = layers.slice(0, depth + 1).flatMap((names) => names.filter((name) => name !== own));
      const isFree = barred.length === 0 || own === 'http/';
      return isFree ? [] : forbid('layers', { path: `^${root}${own}` }, { path: `^${root}(${barred.join('|')})` });
    }),
  );
}

export default {
  forbidden: [
    forbid('no-circles', { path: '^src/' }, { circular: true }),
    ...layered('src/', LIBRARY),
    ...layered('src/firebase/', DRIVER),
    ...layered('src/mongoose/', DRIVER),
    forbid('http-uses-the-public-api', { path: '^src/http/' }, { path: '^src/(?!http/|index\\.ts)' }),
    forbid('core-needs-no-driver', { path: '^src/index\\.ts' }, { path: '^src/(firebase|mongoose)/' }),
    forbid('workers-need-no-driver', { path: '^src/workers/' }, { path: '^src/(firebase|mongoose)/' }),
    forbid('folder-is-in-no-layer', { path: '^src/', pathNot: `^src/(${LIBRARY.flat().join('|')})` }, {}),
    forbid('library-knows-no-emulator', { path: '^src/' }, { path: '^emulator/' }),
    forbid('emulator-is-independent', { path: '^emulator/' }, { path: '^src/' }),
    forbid('import-is-unresolved', {}, { couldNotResolve: true }),
  ],
  options: {
    // Type imports count too.
    tsPreCompilationDeps: true,
    includeOnly: '^(src/|emulator/|\\.)',
  },
};
