export type Value = string | number | boolean | Date;
export type TypeName = 'string' | 'number' | 'boolean' | 'date';

export const LIST_OPERATORS = ['oneOf', 'noneOf'] as const;
const EQUALITY_OPERATORS = ['not', ...LIST_OPERATORS] as const;
const ORDER_OPERATORS = ['gt', 'gte', 'lt', 'lte', ...EQUALITY_OPERATORS] as const;
const TEXT_OPERATORS = [...ORDER_OPERATORS, 'startsWith', 'containsText'] as const;

export type OperatorName = (typeof TEXT_OPERATORS)[number];
export type OperatorOf<Type extends TypeName> = Type extends 'string'
  ? OperatorName
  : Type extends 'boolean'
    ? (typeof EQUALITY_OPERATORS)[number]
    : (typeof ORDER_OPERATORS)[number];

/** How the text of a parameter becomes a value. */
export interface ValueType {
  /** Gives `undefined` for text that is not of this type. */
  readonly read: (text: string) => Value | undefined;
  /** Completes "must be …". */
  readonly expected: string;
  readonly operators: readonly OperatorName[];
}

export const VALUE_TYPES: Readonly<Record<TypeName, ValueType>> = {
  string: { read: readString, expected: 'text without a null character', operators: TEXT_OPERATORS },
  number: { read: readNumber, expected: 'a number, such as 60 or -1.5', operators: ORDER_OPERATORS },
  boolean: { read: readBoolean, expected: 'true or false', operators: EQUALITY_OPERATORS },
  date: {
    read: readDate,
    expected: 'a date such as 2001-01-31, or a time with its zone such as 2001-01-31T08:00:00Z. Write a + as %2B',
    operators: ORDER_OPERATORS,
  },
};

const WHOLE_NUMBER = /^-?\d+$/;
const NUMBER = /^-?\d+(\.\d+)?(e[+-]?\d+)?$/i;
const DATE = /^(\d{4}-\d\d-\d\d)(T([01]\d|2[0-3]):\d\d(:\d\d(\.\d{1,9})?)?(Z|[+-]\d\d:\d\d))?$/;

function readString(text: string): string | undefined {
  return text.includes('\0') ? undefined : text;
}

/** `Number` alone would take '' for 0 and '0x10' for 16, and round a long id to its neighbour. */
function readNumber(text: string): number | undefined {
  const number = NUMBER.test(text) ? Number(text) : NaN;
  const isExact = WHOLE_NUMBER.test(text) ? Number.isSafeInteger(number) : Number.isFinite(number);
  // Adding 0 turns -0 into 0.
  return isExact ? number + 0 : undefined;
}

function readBoolean(text: string): boolean | undefined {
  return text === 'true' || text === 'false' ? text === 'true' : undefined;
}

/** `Date` alone would take 30 February for a day in March, and read a time without a zone in the server's. */
function readDate(text: string): Date | undefined {
  const day = DATE.exec(text)?.[1];
  const date = new Date(text);
  if (day === undefined || Number.isNaN(date.getTime())) return undefined;
  return new Date(day).toISOString().startsWith(day) ? date : undefined;
}
