import { answerAll, Batcher } from '../../async/batcher.js';
import { afterIo } from '../../base/timers.js';
import { ignore } from '../../base/values.js';
import type { RowWrite, Stored, Tables } from '../../driver/workers.js';
import type { Shift } from '../shift.js';
import { pageKey, parsePage, type Mark } from './forms.js';
import type { Term } from './term.js';

interface Page {
  readonly key: string;
  readonly ids: readonly string[];
  readonly text: string;
}

/** A page is written anew whenever one of its marks changes. */
const PAGE = { marks: 100, characters: 2 ** 18 };

/** What a commit does beyond writing: nothing, or checking the lease afterwards, or looking for the marks of others. */
type Extra = 'nothing' | 'fence' | 'collect';

/** Writes one holder's marks and rows. All that comes while one write is under way travels in the next. */
export class Journal {
  readonly #marks = new Map<string, Mark>();
  readonly #pageOf = new Map<string, Page>();
  readonly #pageKeys = new Set<string>();
  readonly #touched = new Set<string>();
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

  mark(mark: Mark): void {
    this.#marks.set(mark.id, mark);
    this.#touched.add(mark.id);
  }

  unmark(id: string): void {
    this.#marks.delete(id);
    this.#touched.add(id);
  }

  /** Its mark is written again with it. So if the write lands late, over a newer row, the new holder gets to know. */
  putRow(row: RowWrite): void {
    this.#rows.push(row);
    if (this.#marks.has(row.id)) this.#touched.add(row.id);
  }

  /** Resolves when all that has been asked for so far is stored. It rejects if the lease is lost. */
  commit(extra: Extra = 'nothing'): Promise<void> {
    const commit = this.#next.get(extra) ?? this.#commits.add(extra);
    this.#next.set(extra, commit);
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
      if (this.#pageKeys.has(key)) continue;
      // Its marks become ours, and the next write stores those before it deletes this page.
      this.#obsolete.push(key);
      parsePage(text).forEach(this.onFound);
    }
  }

  async #write(): Promise<void> {
    const marks = this.#takeTouched();
    const [rows, obsolete] = [this.#rows, this.#obsolete];
    [this.#rows, this.#obsolete] = [[], []];
    let pages: Page[] | undefined;
    this.term.check();
    if (marks.length + rows.length + obsolete.length === 0) return;
    await this.shift.patiently(this.term.lease.call, (call) => {
      if (pages) {
        obsolete.push(...pages.map(({ key }) => key));
        this.#watermark = pageKey(this.term.number, this.#serial + 1);
      }
      pages = this.#paginate(marks);
      return this.tables.write(pages.map(toStored), rows, obsolete, call);
    });
    for (const page of pages ?? []) {
      this.#pageKeys.add(page.key);
      for (const id of page.ids) this.#pageOf.set(id, page);
    }
  }

  /** The marks that have changed, with all that shared a page with one. Those pages become obsolete. */
  #takeTouched(): Mark[] {
    const marks: Mark[] = [];
    for (const id of this.#touched) {
      const [mark, page] = [this.#marks.get(id), this.#pageOf.get(id)];
      if (mark) marks.push(mark);
      this.#pageOf.delete(id);
      if (!page || !this.#pageKeys.delete(page.key)) continue;
      this.#obsolete.push(page.key);
      for (const neighbour of page.ids) this.#touched.add(neighbour);
    }
    this.#touched.clear();
    return marks;
  }

  #paginate(marks: readonly Mark[]): Page[] {
    const pages: Page[] = [];
    for (let start = 0, end = 0; start < marks.length; start = end) {
      for (let size = 0; end < Math.min(marks.length, start + PAGE.marks) && size < PAGE.characters; end++)
        size += marks[end]?.event?.record?.length ?? 0;
      const some = marks.slice(start, end);
      const key = pageKey(this.term.number, ++this.#serial);
      pages.push({ key, ids: some.map(({ id }) => id), text: JSON.stringify(some) });
    }
    return pages;
  }

  async #writeLate(marks: readonly Mark[]): Promise<void> {
    await this.shift
      .persistently((call) => this.tables.write(this.#paginate(marks).map(toStored), [], [], call))
      .then(ignore, this.shift.fail);
  }
}

function toStored({ key, text }: Page): Stored {
  return [key, text];
}
