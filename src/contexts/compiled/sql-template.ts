import { raw, type RawQueryFragment } from '@mikro-orm/core';

/** The parameters of one call of a compiled query, by name. */
export type ParamValues = Record<string, unknown> | undefined;

/**
 * A piece of a statement that depends on the parameters, and so is written anew for each call. It
 * appends what must be sent to `values` and returns its SQL: `$1`, `= any($2)` or `is not null`.
 */
export type DynamicSql = (params: ParamValues, values: unknown[]) => string;

/** Returns the statement for one call. Parameters of the same types give the same text. */
export type RenderStatement = (params: ParamValues) => { text: string; values: unknown[] };

/** A marker is the index of a dynamic piece between two NULs, which no valid statement contains. */
const MARKER = /\0(\d+)\0/;

/**
 * The dynamic pieces of one compiled query. MikroORM is given a marker in place of each, and copies
 * it into the SQL. `compile` then finds the markers in that SQL.
 */
export class SqlTemplate {
  readonly #pieces: DynamicSql[] = [];

  /** Adds a piece, and returns its marker. */
  marker(piece: DynamicSql): string {
    const index = this.#pieces.length;
    this.#pieces.push(piece);
    return `\0${index}\0`;
  }

  /** Like `marker`, as an `sql` fragment, for the places where MikroORM expects a value. */
  fragment(piece: DynamicSql): RawQueryFragment {
    return raw(this.marker(piece));
  }

  /** A marker that occurs twice in `sql` is rendered once, so both places get the same `$n`. */
  compile(sql: string): RenderStatement {
    const parts = sql.split(MARKER);
    const isMarker = (index: number): boolean => index % 2 === 1;
    const markers = [...new Set(parts.filter((_, index) => isMarker(index)))];
    const pieces = markers.map((marker) => this.#pieces[Number(marker)] as DynamicSql);
    const rendered: string[] = [];
    const assemble = (): string =>
      parts
        .map((part, index) => (isMarker(index) ? rendered[markers.indexOf(part)] : part))
        .join('');

    let text: string | undefined;
    return (params) => {
      const values: unknown[] = [];
      let index = 0;
      for (const piece of pieces) {
        const pieceSql = piece(params, values);
        // Most calls need the same text as the last one, so it is kept until a piece differs.
        if (pieceSql !== rendered[index]) text = undefined;
        rendered[index] = pieceSql;
        index++;
      }
      text ??= assemble();
      return { text, values };
    };
  }
}

/** Appends a value to those that are sent with the statement, and returns its `$n`. */
export function addValue(values: unknown[], value: unknown): string {
  values.push(value);
  return `$${values.length}`;
}
