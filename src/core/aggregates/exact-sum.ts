// Sums of smaller numbers cannot overflow. Every number this large is whole, so a bigint holds it exactly.
const HUGE = 2 ** 960;

/**
 * A sum with no rounding error, so that taking a number away again leaves exactly what was there before. It keeps a few
 * floating-point numbers whose bits do not overlap (Shewchuk, "Adaptive Precision Floating-Point Arithmetic", 1997).
 */
export class ExactSum {
  /** How many numbers are in it. */
  size = 0;
  /** From the smallest magnitude up. */
  readonly #parts: number[] = [];
  #huge = 0n;
  /** How many of NaN and the infinities, which could not be taken out of a sum again. */
  #unbounded: Map<number, number> | undefined;

  change(value: number, times: 1 | -1): void {
    this.size += times;
    if (Math.abs(value) < HUGE) this.#grow(value * times);
    else if (Number.isFinite(value)) this.#huge += BigInt(value * times);
    else (this.#unbounded ??= new Map()).set(value, (this.#unbounded.get(value) ?? 0) + times);
  }

  get value(): number {
    let total = Number(this.#huge) + this.#rounded();
    for (const [value, count] of this.#unbounded ?? [])
      if (count > 0) total = Number.isFinite(total) ? value : total + value;
    return total;
  }

  #grow(value: number): void {
    const parts = this.#parts;
    let carried = value;
    let kept = 0;
    for (const part of parts) {
      const sum = carried + part;
      const error = Math.abs(carried) < Math.abs(part) ? carried - (sum - part) : part - (sum - carried);
      if (error !== 0) parts[kept++] = error;
      carried = sum;
    }
    parts[kept] = carried;
    if (parts.length > kept + 1) parts.length = kept + 1;
  }

  /** The nearest number to the true sum, so that it does not depend on the order in which the values came. */
  #rounded(): number {
    let total = 0;
    for (let index = this.#parts.length - 1; index >= 0; index--) {
      const part = this.#parts[index] as number;
      const sum = total + part;
      const error = part - (sum - total);
      total = sum;
      if (error === 0) continue;
      // An error of exactly half a step was rounded to even, but the smaller parts may tip it the other way.
      const isTipped = Math.sign(this.#parts[index - 1] ?? 0) === Math.sign(error);
      return isTipped && total + 2 * error - total === 2 * error ? total + 2 * error : total;
    }
    return total;
  }
}
