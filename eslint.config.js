import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import tseslint from 'typescript-eslint';

const firebaseSdk = {
  regex: '^(firebase|firebase-admin|@firebase)(/|$)',
  message: 'Only the RTDB driver may use its SDK.',
};
const mongoSdk = { regex: '^(mongoose|mongodb|bson)(/|$)', message: 'Only the Mongoose driver may use its SDK.' };
const FAKEABLE = ['setTimeout', 'clearTimeout', 'setInterval', 'clearInterval', 'setImmediate', 'queueMicrotask'];
const ownName = { regex: '^liverepo(/|$)', message: 'Use a relative import inside the package.' };
const forbid = (files, ...patterns) => ({
  files,
  rules: { 'no-restricted-imports': ['error', { patterns: [...patterns, ownName] }] },
});

export default defineConfig(
  { ignores: ['dist', 'api-reference', 'test/**/fixtures'] },
  js.configs.recommended,
  tseslint.configs.recommended,
  {
    files: ['{src,emulator,examples,bench,scripts}/**/*.ts'],
    ignores: ['**/*.test.ts'],
    extends: [tseslint.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true, tsconfigRootDir: import.meta.dirname } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      // Abort reasons and the caller's own errors pass through unchanged, whatever they are.
      '@typescript-eslint/prefer-promise-reject-errors': ['error', { allowThrowingUnknown: true }],
    },
  },
  { rules: { '@typescript-eslint/no-unused-vars': ['error', { ignoreRestSiblings: true, argsIgnorePattern: '^_' }] } },
  {
    files: ['src/**'],
    ignores: ['src/base/timers.ts', 'src/http/**'],
    rules: {
      'no-restricted-globals': ['error', ...FAKEABLE.map((name) => ({ name, message: 'Import it from base/timers.' }))],
    },
  },
  {
    files: ['src/mongoose/write/*/**'],
    rules: {
      'no-restricted-syntax': [
        'error',
        {
          selector:
            ':matches(MemberExpression, ObjectPattern > Property) > Identifier[name=/^(hooks|updates|isSharded)$/]',
          message: 'Only route.ts looks at this. Give the route a field for what follows from it.',
        },
      ],
    },
  },
  // tsc checks the names in these, against the browser's own.
  { files: ['emulator/inspect/page/*.js'], rules: { 'no-undef': 'off' } },
  // The order of the folders is checked by dependency-cruiser.
  forbid(['src/**'], firebaseSdk, mongoSdk),
  forbid(['src/firebase/**'], mongoSdk),
  forbid(['src/mongoose/**'], firebaseSdk),
  forbid(['emulator/**']),
);
