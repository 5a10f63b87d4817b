export type FindingKind =
  'lost' | 'stuck' | 'diverged' | 'stale' | 'illegal' | 'error' | 'replaced' | 'miscopied' | 'unfinished' | 'repeated';

const EXAMPLES_PER_KIND = 5;

/** Counts what went wrong, and prints the first few of each kind at once, among the faults that caused them. */
export class Findings {
  readonly counts: Record<FindingKind, number> = {
    lost: 0,
    stuck: 0,
    diverged: 0,
    stale: 0,
    illegal: 0,
    error: 0,
    replaced: 0,
    miscopied: 0,
    unfinished: 0,
    repeated: 0,
  };

  add(kind: FindingKind, detail: string): void {
    if (++this.counts[kind] <= EXAMPLES_PER_KIND) console.error(`${kind.toUpperCase()}: ${detail}`);
  }
}

export type Counts = Readonly<Findings['counts']>;

export function describeError(error: unknown): string {
  if (!(error instanceof Error)) return String(error);
  const code = 'code' in error ? ` (${String(error.code)})` : '';
  return `${error.name}${code}: ${error.message}${error.cause ? `, from ${describeError(error.cause)}` : ''}`;
}
