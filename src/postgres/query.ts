/** Runs a statement on some connection, and returns its rows. */
export type Query = <Row>(text: string, values?: unknown[]) => Promise<Row[]>;

/** Runs a statement that always returns a row, and returns the first one. */
export async function queryOne<Row>(query: Query, text: string, values?: unknown[]): Promise<Row> {
  return (await query<Row>(text, values))[0] as Row;
}
