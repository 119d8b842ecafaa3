/** Runs a statement on some connection, and returns its rows. */
export type Query = <Row>(text: string, values?: unknown[]) => Promise<Row[]>;

interface Client {
  query(text: string, values?: unknown[]): Promise<{ rows: unknown[] }>;
}

export const queryOn =
  (client: Client): Query =>
  async <Row>(text: string, values?: unknown[]) =>
    (await client.query(text, values)).rows as Row[];

/** Runs a statement that always returns a row, and returns the first one. */
export async function queryOne<Row>(query: Query, text: string, values?: unknown[]): Promise<Row> {
  return (await query<Row>(text, values))[0] as Row;
}
