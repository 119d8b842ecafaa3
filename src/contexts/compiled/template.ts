import { raw, type RawQueryFragment } from '@mikro-orm/core';

/** What the caller of a compiled query gave. */
export type Params = Record<string, unknown> | undefined;

/**
 * A piece of a statement that depends on the parameters. It appends what must be sent to `values`
 * and returns its SQL, such as `$1`, `= any($2)` or `is not null`.
 */
export type Slot = (params: Params, values: unknown[]) => string;

/** Gives the statement for one call. Parameters of the same types give the same text. */
export type Bind = (params: Params) => { text: string; values: unknown[] };

/** A mark is a slot's number between two NULs, which no valid statement holds. */
const MARK = /\0(\d+)\0/;

/** The slots of one compiled query. The ORM passes their marks through as if they were SQL. */
export class Template {
  readonly #slots: Slot[] = [];

  mark(slot: Slot): string {
    const index = this.#slots.push(slot) - 1;
    return `\0${index}\0`;
  }

  /** A mark for the places where the ORM expects a value. */
  fragment(slot: Slot): RawQueryFragment {
    return raw(this.mark(slot));
  }

  /** A mark that occurs twice is filled once, so both places get the same `$n`. */
  compile(sql: string): Bind {
    const parts = sql.split(MARK);
    const isMark = (index: number): boolean => index % 2 === 1;
    const used = [...new Set(parts.filter((_, index) => isMark(index)))];
    const slots = used.map((mark) => this.#slots[Number(mark)] as Slot);
    const pieces: string[] = [];
    const assemble = (): string =>
      parts.map((part, index) => (isMark(index) ? pieces[used.indexOf(part)] : part)).join('');

    let text: string | undefined;
    return (params) => {
      const values: unknown[] = [];
      let index = 0;
      for (const slot of slots) {
        const piece = slot(params, values);
        // Most calls need the same text as the one before, and so do not assemble it again.
        if (piece !== pieces[index]) text = undefined;
        pieces[index++] = piece;
      }
      text ??= assemble();
      return { text, values };
    };
  }
}
