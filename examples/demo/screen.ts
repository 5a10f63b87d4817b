import type { Flight } from '../data/datasets.js';

export interface Boards {
  readonly delays: readonly (Flight & { from: { id: string; name: string } | null })[];
  readonly busiest: readonly { id: string; name: string | undefined; departures: number }[];
}

const CREDITS = 'Data: the FAA (airports), the US Bureau of Transportation Statistics (flights)';
const FRAME_MS = 100;
// A screen of its own, with no cursor and no line wrapping, and back.
const ENTER = '\x1b[?1049h\x1b[?25l\x1b[?7l';
const LEAVE = '\x1b[?7h\x1b[?25h\x1b[?1049l';

/** Redraws the boards on a terminal, and prints a line a step elsewhere. Either way it leaves the last boards behind. */
export class Screen implements Disposable {
  boards: Boards = { delays: [], busiest: [] };
  readonly #total: number;
  readonly #frames: NodeJS.Timeout | undefined;
  #done = 0;

  constructor(total: number) {
    this.#total = total;
    if (!process.stdout.isTTY || process.env.TERM === 'dumb') return;
    process.stdout.write(ENTER);
    this.#frames = setInterval(() => this.#draw(), FRAME_MS);
  }

  show(boards: Partial<Boards>): void {
    this.boards = { ...this.boards, ...boards };
  }

  progress(done: number): void {
    this.#done = done;
    if (this.#frames) return;
    const [worst] = this.boards.delays;
    const [busiest] = this.boards.busiest;
    const leaders = [
      worst ? `worst delay ${worst.delay} min from ${worst.origin}` : '',
      busiest ? `busiest ${busiest.id} with ${number(busiest.departures)}` : '',
    ];
    console.log([this.#count(), ...leaders].join('   ').trimEnd());
  }

  [Symbol.dispose](): void {
    clearInterval(this.#frames);
    if (this.#frames) process.stdout.write(LEAVE);
    if (this.#done > 0) console.log(['', ...this.#tables(), '', CREDITS].join('\n'));
  }

  #draw(): void {
    const filled = Math.round((40 * this.#done) / this.#total);
    const bar = `${'█'.repeat(filled)}${'░'.repeat(40 - filled)} ${this.#count()}`;
    // With the bar, this is 24 lines: the height of a terminal's default window.
    const lines = [bar, ...this.#tables()].slice(0, process.stdout.rows || undefined);
    process.stdout.write(`\x1b[H${lines.join('\x1b[K\n')}\x1b[J`);
  }

  #count(): string {
    return `${number(this.#done).padStart(6)} of ${number(this.#total)} flights`;
  }

  #tables(): string[] {
    const { delays, busiest } = this.boards;
    return [
      'WORST DELAYS (live from Firebase, with airport names from MongoDB)',
      ...delays.map(({ delay, date, origin, destination, from }) => {
        const day = date.toISOString().slice(0, 10);
        return `${number(delay).padStart(6)} min  ${day}  ${origin} > ${destination}  ${from?.name ?? ''}`;
      }),
      '',
      'BUSIEST AIRPORTS (a live count of the departures in MongoDB)',
      ...busiest.map(({ id, name = '', departures }) => `${number(departures).padStart(6)} departures  ${id}  ${name}`),
    ];
  }
}

function number(value: number): string {
  return value.toLocaleString('en-US');
}
