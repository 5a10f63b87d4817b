import { answerAll, Batcher } from '../../async/batcher.js';
import { afterIo } from '../../base/timers.js';
import { ignore, mapFlat } from '../../base/values.js';
import type { RowWrite, Stored, Tables } from '../../driver/workers.js';
import type { Shift } from '../shift.js';
import { pageKey, parsePage, type Mark } from './forms.js';
import type { Term } from './term.js';

/** Something that has a mark. Only the journal sets its `page`, which it has for as long as the mark is to be kept. */
export interface Marked {
  mark: Mark;
  page?: Page | undefined;
}

interface Page {
  readonly members: Marked[];
  readonly text: string;
  /** Where it was last stored. Each write is to a new key, so that nobody deletes what they have not read. */
  key?: string;
}

/** A page is written anew whenever one of its marks changes. */
const PAGE = { marks: 100, characters: 2 ** 18 };

/** What a commit does beyond writing: nothing, or checking the lease afterwards, or looking for the marks of others. */
type Extra = 'nothing' | 'fence' | 'collect';

/** Writes one holder's marks and rows. All that comes while one write is under way travels in the next. */
export class Journal {
  #newcomers: Page = { members: [], text: '' };
  readonly #changed = new Set<Page>();
  readonly #repeated = new Set<Page>();
  readonly #ownKeys = new Set<string>();
  #rows: RowWrite[] = [];
  #obsolete: string[] = [];
  #serial = 0;
  /** A page before this key that is not one of ours is from an earlier holder, or from a write that we had given up. */
  #watermark: string;
  #flushing: Promise<void> | undefined;
  readonly #commits = new Batcher<Extra, void>(
    answerAll((extras) => (this.#flushing = this.#flush(new Set(extras)))),
    () => Promise.allSettled([this.#flushing]).then(afterIo),
  );
  /** The commits that have yet to start. Thousands of runs share each. */
  readonly #next = new Map<Extra, Promise<void>>();
  readonly #late = new Batcher<Mark, void>(answerAll((marks) => this.#writeLate(marks)));

  constructor(
    private readonly shift: Shift,
    private readonly term: Term,
    private readonly tables: Tables,
    private readonly onFound: (mark: Mark) => void,
  ) {
    this.#watermark = pageKey(term.number, 0);
  }

  mark(owner: Marked, mark: Mark): void {
    owner.mark = mark;
    if (!owner.page) (owner.page = this.#newcomers).members.push(owner);
    this.#changed.add(owner.page);
  }

  unmark(owner: Marked): void {
    if (owner.page) this.#changed.add(owner.page);
    owner.page = undefined;
  }

  /** The mark is written again with it. So if the write lands late, over a newer row, the new holder gets to know. */
  putRow(row: RowWrite, owner?: Marked): void {
    this.#rows.push(row);
    if (owner?.page) this.#repeated.add(owner.page);
  }

  /** Resolves when all that has been asked for so far is stored. It rejects if the lease is lost. */
  commit(extra: Extra = 'nothing'): Promise<void> {
    let commit = this.#next.get(extra);
    if (!commit) this.#next.set(extra, (commit = this.#commits.add(extra)));
    return commit;
  }

  /** For a run that may have ended after the lease did. Whoever holds that now finds the mark, and runs the record again. */
  listLate(mark: Mark): Promise<void> {
    return this.#late.add(mark);
  }

  async #flush(extras: ReadonlySet<Extra>): Promise<void> {
    const { shift, term, tables } = this;
    this.#next.clear();
    await this.#write();
    if (extras.has('fence')) await term.confirm();
    if (!extras.has('collect')) return;
    for (const [key, text] of await shift.patiently(term.lease.call, (call) => tables.pages(this.#watermark, call))) {
      if (this.#ownKeys.has(key)) continue;
      // Its marks become ours, and the next write stores those before it deletes this page.
      this.#obsolete.push(key);
      parsePage(text).forEach(this.onFound);
    }
  }

  async #write(): Promise<void> {
    const pages = this.#takePages();
    const [rows, obsolete] = [this.#rows, this.#obsolete];
    [this.#rows, this.#obsolete] = [[], []];
    this.term.check();
    if (pages.length + rows.length + obsolete.length === 0) return;
    let tries = 0;
    await this.shift.patiently(this.term.lease.call, (call) => {
      if (tries++ > 0) this.#watermark = pageKey(this.term.number, this.#serial + 1);
      for (const page of pages) this.#retire(page, obsolete);
      const stored = pages.map((page) => this.#underNewKey(page));
      for (const [key] of stored) this.#ownKeys.add(key);
      return this.tables.write(stored, rows, obsolete, call);
    });
  }

  /** The pages to write. The marks of those that have changed are dealt out anew. */
  #takePages(): Page[] {
    const changed = [...this.#changed];
    const repeated = [...this.#repeated].filter((page) => !this.#changed.has(page));
    for (const page of changed) this.#retire(page, this.#obsolete);
    this.#changed.clear();
    this.#repeated.clear();
    this.#newcomers = { members: [], text: '' };
    return [...repeated, ...paginate(mapFlat(changed, ({ members }) => members.filter(({ page }) => page)))];
  }

  #retire({ key }: Page, obsolete: string[]): void {
    if (key !== undefined && this.#ownKeys.delete(key)) obsolete.push(key);
  }

  #underNewKey(page: Page): Stored {
    return [(page.key = pageKey(this.term.number, ++this.#serial)), page.text];
  }

  async #writeLate(marks: readonly Mark[]): Promise<void> {
    const pages = paginate(marks.map((mark) => ({ mark })));
    const stored = (): Stored[] => pages.map((page) => this.#underNewKey(page));
    await this.shift.persistently((call) => this.tables.write(stored(), [], [], call)).then(ignore, this.shift.fail);
  }
}

function paginate(all: readonly Marked[]): Page[] {
  const pages: Page[] = [];
  for (let start = 0, end = 0; start < all.length; start = end) {
    for (let size = 0; end < Math.min(all.length, start + PAGE.marks) && size < PAGE.characters; end++)
      size += all[end]?.mark.event?.record?.length ?? 0;
    const members = all.slice(start, end);
    const page = { members, text: JSON.stringify(members.map(({ mark }) => mark)) };
    for (const member of members) member.page = page;
    pages.push(page);
  }
  return pages;
}
