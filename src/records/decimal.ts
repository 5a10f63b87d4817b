const DECIMAL = /^([+-]?\d+)(?:\.(\d+))?(?:e([+-]?\d+))?$/i;

/** The exact sum, with as many places as the longer term: `'500.10'` and `-0.3` give `'499.80'`. `undefined` unless both are finite. */
export function addDecimals(...terms: [string, number | string]): string | undefined {
  const parts = terms.map((term) => DECIMAL.exec(String(term)));
  if (parts.includes(null)) return undefined;
  const scaled = (parts as RegExpExecArray[]).map(([, whole = '', fraction = '', exponent = '0']) => ({
    units: BigInt(whole + fraction),
    places: fraction.length - Number(exponent),
  }));
  const most = Math.max(0, ...scaled.map(({ places }) => places));
  const sum = scaled.reduce((total, { units, places }) => total + units * 10n ** BigInt(most - places), 0n);
  const digits = String(sum < 0n ? -sum : sum).padStart(most + 1, '0');
  return `${sum < 0n ? '-' : ''}${most > 0 ? `${digits.slice(0, -most)}.${digits.slice(-most)}` : digits}`;
}

/** Exact where a double is not. It takes two values that are not both finite for equal. */
export function compareDecimals(a: string, b: string): number {
  const difference = addDecimals(a, b.startsWith('-') ? b.slice(1) : `-${b}`) ?? '0';
  return /[1-9]/.test(difference) ? (difference.startsWith('-') ? -1 : 1) : 0;
}
