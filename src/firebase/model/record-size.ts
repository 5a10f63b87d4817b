import type { Entry } from '../../query/dialect.js';

const SAMPLES = 8;
/** A record costs the SDK memory however small it is. */
const BYTES_PER_RECORD = 20;

/** How large the records of a repository have lately been, so that reads can be sized by bytes. */
export class RecordSize {
  #bytes: number | undefined;

  /** The mean follows larger records at once, and smaller ones slowly: a page that is too long costs memory. */
  learnFrom(entries: readonly Entry[]): void {
    if (entries.length === 0) return;
    const stride = Math.ceil(entries.length / SAMPLES);
    const sample = entries.filter((_, index) => index % stride === 0);
    const bytes =
      sample.reduce((sum, { id, data }) => sum + BYTES_PER_RECORD + id.length + roughLength(data), 0) / sample.length;
    const weight = Math.min(entries.length / 1000, 0.5);
    this.#bytes = Math.max(bytes, bytes * weight + (this.#bytes ?? bytes) * (1 - weight));
  }

  /** How many records fit into so many bytes of JSON. `undefined` until one has been read. */
  countIn(bytes: number): number | undefined {
    return this.#bytes === undefined ? undefined : Math.ceil(bytes / this.#bytes);
  }
}

/** About the length of a value as JSON, without making that text. */
function roughLength(value: unknown): number {
  if (typeof value === 'string') return value.length + 3;
  if (typeof value !== 'object' || value === null) return 8;
  let length = 3;
  for (const [key, child] of Object.entries(value)) length += key.length + 3 + roughLength(child);
  return length;
}
